//! What processes cost: from `/proc` on Linux, and from `ps` elsewhere.

use crate::failure::Failure;

pub struct Usage {
    /// User and system time, over all threads.
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
}

impl Usage {
    pub fn of(pid: u32) -> Result<Self, Failure> {
        // Linux has `ps` too, but there it counts only whole seconds.
        let usage =
            if cfg!(target_os = "linux") { Self::from_proc(pid) } else { Self::from_ps(pid) };
        usage.ok_or_else(|| Failure::no_verdict(format!("cannot tell what process {pid} has used")))
    }

    fn from_proc(pid: u32) -> Option<Self> {
        let read = |file: &str| std::fs::read_to_string(format!("/proc/{pid}/{file}")).ok();
        Self::parse_proc(&read("stat")?, &read("status")?)
    }

    fn parse_proc(stat: &str, status: &str) -> Option<Self> {
        /// The unit of the times, which is fixed whatever the kernel's own tick.
        const TICKS_PER_SECOND: f64 = 100.0;
        // The second field is the program's name, which may hold anything.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: f64 = times.map(|it| it.parse::<f64>().ok()).sum::<Option<f64>>()?;
        let kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(Self { cpu_seconds: ticks / TICKS_PER_SECOND, resident_bytes: kib * 1024 })
    }

    fn from_ps(pid: u32) -> Option<Self> {
        let mut ps = std::process::Command::new("ps");
        let output =
            ps.args(["-o", "time=", "-o", "rss=", "-p", &pid.to_string()]).output().ok()?;
        Self::parse_ps(str::from_utf8(&output.stdout).ok()?)
    }

    /// The time is `[hours:]minutes:seconds`, and the memory is in KiB.
    fn parse_ps(line: &str) -> Option<Self> {
        let (time, kib) = line.trim().split_once(' ')?;
        let add = |total: f64, part: &str| Some(total * 60.0 + part.parse::<f64>().ok()?);
        let cpu_seconds = time.split(':').try_fold(0.0, add)?;
        Some(Self { cpu_seconds, resident_bytes: kib.trim().parse::<u64>().ok()? * 1024 })
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Over the last minute. It is known only on Linux.
pub fn load_average() -> Option<f64> {
    std::fs::read_to_string("/proc/loadavg").ok()?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_brackets_and_spaces_does_not_shift_the_fields() {
        let stat = "7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 30 5 5 20 0";
        let usage = Usage::parse_proc(stat, "VmHWM:\t 9 kB\nVmRSS:\t 8 kB\n").unwrap();
        assert_eq!((usage.cpu_seconds, usage.resident_bytes), (1.5, 8192));
    }

    #[test]
    fn ps_is_read_with_or_without_hours() {
        let read = |line| Usage::parse_ps(line).map(|it| (it.cpu_seconds, it.resident_bytes));
        assert_eq!(read("  2:01.25      8\n"), Some((121.25, 8192)));
        assert_eq!(read("01:00:02 1\n"), Some((3602.0, 1024)));
        assert_eq!(read("\n"), None);
    }
}
