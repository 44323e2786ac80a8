//! An executable that is run for each node: the running one, or another release.
//!
//! A build or an upgrade may replace or remove its file in the middle of a run. Linux can still run
//! the original of the running one, through `/proc`. Otherwise the change is noticed, and named.

use std::{
    fs, io,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use nix::unistd::{AccessFlags, access};

const OWN_IMAGE: &str = "/proc/self/exe";

#[derive(Clone)]
pub struct Program {
    path: PathBuf,
    name: PathBuf,
    identity: Identity,
}

/// A file's device, inode and length.
type Identity = (u64, u64, u64);

fn identity(path: &Path) -> io::Result<Identity> {
    fs::metadata(path).map(|it| (it.dev(), it.ino(), it.len()))
}

impl Program {
    /// The executable as it was at the first call.
    pub fn current() -> io::Result<&'static Self> {
        static CURRENT: OnceLock<Program> = OnceLock::new();
        if let Some(program) = CURRENT.get() {
            return Ok(program);
        }
        let name = std::env::current_exe()?;
        // Linux adds this to the name of a file that has been removed.
        let bare = name.to_str().and_then(|it| it.strip_suffix(" (deleted)")).map(PathBuf::from);
        let name = bare.unwrap_or(name);
        let path = if Path::new(OWN_IMAGE).exists() { OWN_IMAGE.into() } else { name.clone() };
        let program = Self { identity: identity(&path)?, path, name };
        Ok(CURRENT.get_or_init(|| program))
    }

    /// The file that `path` leads to now. It is never looked for on the `PATH`.
    pub fn at(path: &Path) -> Result<Self, String> {
        let name = path.display();
        let unreadable = |cause: io::Error| format!("{name}: {cause}");
        let path = fs::canonicalize(path).map_err(unreadable)?;
        if !path.is_file() || access(&path, AccessFlags::X_OK).is_err() {
            return Err(format!("{name} is not an executable file"));
        }
        Ok(Self { identity: identity(&path).map_err(unreadable)?, name: path.clone(), path })
    }

    /// What to run.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The first argument, which is what `ps` shows.
    pub fn name(&self) -> &Path {
        &self.name
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.arg0(&self.name);
        command
    }

    /// Says why the program can no longer be run, if it cannot.
    pub fn check(&self) -> Result<(), String> {
        let name = self.name.display();
        if identity(&self.path).ok() != Some(self.identity) {
            return Err(format!("{name} has been replaced or removed since the testnet started"));
        }
        access(&self.path, AccessFlags::X_OK).map_err(|_| format!("{name} is no longer executable"))
    }

    /// Linux names a process after the path that was run, which would make every node an `exe` to
    /// `top` and `pgrep`. Call this on the main thread, before it starts another.
    pub fn restore_name() {
        #[cfg(target_os = "linux")]
        if nix::sys::prctl::get_name().is_ok_and(|name| name.as_c_str() == c"exe")
            && let Some(first) = std::env::args_os().next()
            && let Some(name) = Path::new(&first).file_name()
            && let Ok(name) = std::ffi::CString::new(name.as_encoded_bytes())
        {
            let _ = nix::sys::prctl::set_name(&name);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_program_that_is_run_by_its_path_is_named_once_it_has_changed() {
        let directory = tempfile::tempdir().unwrap();
        let (path, other) = (directory.path().join("program"), directory.path().join("other"));
        fs::write(&path, "old").unwrap();
        let program =
            Program { identity: identity(&path).unwrap(), name: path.clone(), path: path.clone() };
        assert!(program.check().unwrap_err().ends_with("program is no longer executable"));
        fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
        assert_eq!(program.check(), Ok(()));
        fs::copy(&path, &other).and_then(|_| fs::rename(&other, &path)).unwrap();
        assert!(program.check().unwrap_err().contains("program has been replaced or removed"));
    }
}
