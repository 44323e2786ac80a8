//! What a command inherits from whoever started it: descriptors, pipes and a working directory.
//!
//! Rust's runtime has already put `/dev/null` in place of a standard stream that was closed.

use std::{
    fs, io,
    os::fd::{AsFd, RawFd},
    path::PathBuf,
    time::Duration,
};

use amp_nodes::process::signals::Listener;
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::signal::Signal,
};

use crate::failure::Failure;

/// While SIGCHLD is ignored, the system discards how each child ended, and frees its pid at once.
/// The handler that this sets outlives its listener.
pub fn keep_exit_statuses() -> Result<(), Failure> {
    Listener::always(Signal::SIGCHLD).map(drop).map_err(Failure::no_verdict)
}

/// The open descriptors, other than the three standard ones.
pub fn extra_descriptors() -> Vec<RawFd> {
    let listing = fs::read_dir("/proc/self/fd").or_else(|_| fs::read_dir("/dev/fd"));
    let paths: Vec<PathBuf> = listing.into_iter().flatten().flatten().map(|it| it.path()).collect();
    // The listing had a descriptor of its own, which is closed by now.
    let open = paths.iter().filter(|path| path.symlink_metadata().is_ok());
    open.filter_map(|path| path.file_name()?.to_str()?.parse().ok()).filter(|it| *it > 2).collect()
}

/// Whether `stream` is a pipe whose reader has gone, as `head` does once it has its lines.
pub fn is_unread(stream: impl AsFd) -> bool {
    use nix::sys::stat::{SFlag, fstat};
    // A terminal that has gone is another matter: it hangs up, and that may be ignored.
    let is_pipe = fstat(&stream)
        .is_ok_and(|it| SFlag::from_bits_truncate(it.st_mode) & SFlag::S_IFMT == SFlag::S_IFIFO);
    let mut streams = [PollFd::new(stream.as_fd(), PollFlags::POLLOUT)];
    let is_broken = |events: PollFlags| events.intersects(PollFlags::POLLERR | PollFlags::POLLHUP);
    is_pipe
        && poll(&mut streams, PollTimeout::ZERO).is_ok()
        && streams[0].revents().is_some_and(is_broken)
}

/// Ends once nobody can read the command's progress or its result.
pub async fn until_output_is_unread() {
    while !(is_unread(io::stdout()) && is_unread(io::stderr())) {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// A line to add to an error, since "No such file or directory" would blame the wrong path.
pub fn working_directory_hint() -> &'static str {
    match std::env::current_dir() {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            "\n  the working directory has been deleted; change to one that exists"
        }
        _ => "",
    }
}
