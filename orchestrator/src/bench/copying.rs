//! The limit for opaque bytes: one sender, and processes that only hash, append and sync them.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    os::fd::{AsFd, OwnedFd},
    path::Path,
    process::{Child, Stdio},
    time::{Duration, Instant},
};

use amp::types::Payload;
use amp_nodes::store::disk;

const CHUNK_BYTES: usize = 256 * 1024;
/// About what a validator stores between two syncs at full speed.
const SYNC_BYTES: usize = 16 * 1024 * 1024;
/// The copying stops here even if time is left, so that it cannot fill a disk.
const MOST_BYTES: usize = 1024 * 1024 * 1024;
const TIME: Duration = Duration::from_secs(2);
const TRIES: usize = 3;

/// The bytes a second that `n` processes can each take in, with files under `dir`. The best try
/// counts, since a slow one would flatter whatever is compared with it.
pub fn measure(n: u16, dir: &Path) -> io::Result<f64> {
    (0..TRIES).try_fold(0.0, |best: f64, _| Ok(best.max(copy(n, dir)?)))
}

fn copy(n: u16, dir: &Path) -> io::Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut sinks: Vec<(TcpStream, Child)> = Vec::new();
    for _ in 0..n {
        let stream = TcpStream::connect(listener.local_addr()?)?;
        let mut command = crate::engines::live::Program::current()?.command();
        command.args(["bench", "sink"]).stdin(Stdio::from(OwnedFd::from(listener.accept()?.0)));
        sinks.push((stream, command.stdout(tempfile::tempfile_in(dir)?).spawn()?));
    }
    let (chunk, began, mut sent) = (vec![0xa5; CHUNK_BYTES], Instant::now(), 0);
    while began.elapsed() < TIME && sent < MOST_BYTES {
        sinks.iter_mut().try_for_each(|(stream, _)| stream.write_all(&chunk))?;
        sent += CHUNK_BYTES;
    }
    // Closing a stream is what ends its sink.
    let children: Vec<Child> = sinks.into_iter().map(|(_, child)| child).collect();
    for mut child in children {
        if !child.wait()?.success() {
            return Err(io::Error::other("a process failed to store what it was sent"));
        }
    }
    Ok(sent as f64 / began.elapsed().as_secs_f64())
}

/// One of those processes. Standard input is its socket, and standard output its file.
pub fn sink() -> io::Result<()> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (mut chunk, mut written): (Vec<u8>, usize) = (vec![0; CHUNK_BYTES], 0);
    loop {
        match input.read_exact(&mut chunk) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => return file.sync_data(),
            outcome => outcome?,
        }
        std::hint::black_box(Payload::hash_body(&chunk));
        file.write_all(&chunk)?;
        // A node saves time in these two ways, so its limit must too.
        disk::evict(&file, written as u64, CHUNK_BYTES as u64);
        written += CHUNK_BYTES;
        if written % SYNC_BYTES == 0 {
            file.sync_data()?;
            disk::evict(&file, 0, MOST_BYTES as u64);
        }
    }
}
