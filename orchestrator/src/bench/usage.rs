//! What processes cost, as Linux reports it.

use crate::failure::Failure;

/// The unit of the times in `/proc`, which is fixed whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

pub struct Usage {
    /// User and system time, over all threads.
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
}

impl Usage {
    pub fn of(pid: u32) -> Result<Self, Failure> {
        let read = |file: &str| std::fs::read_to_string(format!("/proc/{pid}/{file}")).ok();
        let usage = read("stat").zip(read("status")).and_then(|it| Self::parse(&it.0, &it.1));
        usage.ok_or_else(|| {
            Failure::no_verdict(format!("cannot read /proc/{pid}; the benchmarks need Linux"))
        })
    }

    fn parse(stat: &str, status: &str) -> Option<Self> {
        // The second field is the program's name, which may hold anything.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: f64 = times.map(|it| it.parse::<f64>().ok()).sum::<Option<f64>>()?;
        let kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(Self { cpu_seconds: ticks / TICKS_PER_SECOND, resident_bytes: kib * 1024 })
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Over the last minute.
pub fn load_average() -> Option<f64> {
    std::fs::read_to_string("/proc/loadavg").ok()?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_brackets_and_spaces_does_not_shift_the_fields() {
        let stat = "7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 30 5 5 20 0";
        let usage = Usage::parse(stat, "VmHWM:\t 9 kB\nVmRSS:\t 8 kB\n").unwrap();
        assert_eq!((usage.cpu_seconds, usage.resident_bytes), (1.5, 8192));
    }
}
