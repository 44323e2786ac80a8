//! A stream of bytes that outlives the connections which carry it.
//!
//! Each side keeps what it has sent until the other says that it has it. On a new connection, each
//! says how much it has, and the other goes on from there. So nothing above is lost or done twice.
//! A frame is that count, and then any bytes. One is sent at least every [`HEARTBEAT`].

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    convert::Infallible,
    io,
    rc::Rc,
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream},
    sync::Notify,
};

use super::{receive_bytes, send_bytes};
use crate::engines::running_clock;

/// The most that is on its way in each direction.
pub const WINDOW_BYTES: usize = 1024 * 1024;
const FRAME_BYTES: usize = 64 * 1024;
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A silence this long counts as an interruption. It is shorter than any wait for a node's answer.
const GAP: Duration = Duration::from_millis(1500);
/// After this, the connection is given up.
const SILENCE: Duration = Duration::from_secs(10);

pub struct Tether {
    inner: DuplexStream,
    /// What the other side has not confirmed, and how much came before that.
    unconfirmed: RefCell<VecDeque<u8>>,
    confirmed: Cell<u64>,
    received: Cell<u64>,
    /// Rises with each new connection, and each gap.
    pub interruptions: Rc<Cell<u64>>,
}

impl Tether {
    /// Also gives the end that never breaks.
    pub fn new() -> (Self, DuplexStream) {
        let (inner, outer) = tokio::io::duplex(FRAME_BYTES);
        let (unconfirmed, confirmed, received, interruptions) = Default::default();
        (Self { inner, unconfirmed, confirmed, received, interruptions }, outer)
    }

    pub fn received(&self) -> u64 {
        self.received.get()
    }

    /// Carries the stream until the connection fails. It may be cancelled. The other side has said
    /// that it has `theirs` bytes, and has been told [`Tether::received`].
    pub async fn carry(
        &mut self,
        (mut reader, mut writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
        theirs: u64,
    ) -> io::Result<Infallible> {
        let Self { inner, unconfirmed, confirmed, received, interruptions } = self;
        let (mut source, mut sink) = tokio::io::split(inner);
        let (to_send, to_deliver) = (Notify::new(), Notify::new());
        let (inbox, told) = (RefCell::new(VecDeque::<u8>::new()), Cell::new(received.get()));
        let confirm = |count: u64| {
            let mut unconfirmed = unconfirmed.borrow_mut();
            let more =
                count.checked_sub(confirmed.get()).filter(|it| *it <= unconfirmed.len() as u64);
            let more = more.ok_or_else(|| io::Error::other("the other side has lost its place"))?;
            if unconfirmed.len() == WINDOW_BYTES {
                to_send.notify_one();
            }
            unconfirmed.drain(..more as usize);
            confirmed.set(count);
            io::Result::Ok(())
        };
        confirm(theirs)?;
        interruptions.update(|count| count + 1);

        let send = async {
            let (mut sent, mut buffer) = (theirs, vec![0; FRAME_BYTES]);
            loop {
                let (length, start) =
                    (unconfirmed.borrow().len(), sent.saturating_sub(confirmed.get()));
                if start as usize >= length {
                    let room = FRAME_BYTES.min(WINDOW_BYTES - length);
                    tokio::select! {
                        count = source.read(&mut buffer[..room]), if room > 0 => match count? {
                            0 => return Err(io::ErrorKind::BrokenPipe.into()),
                            count => unconfirmed.borrow_mut().extend(&buffer[..count]),
                        },
                        () = to_send.notified() => {}
                        () = tokio::time::sleep(HEARTBEAT) => {}
                    }
                }
                told.set(received.get());
                let mut frame: Vec<u8> = received.get().to_be_bytes().into();
                let start = sent.saturating_sub(confirmed.get()) as usize;
                sent += copy_part(&unconfirmed.borrow(), start, &mut frame) as u64;
                send_bytes(&mut writer, &frame).await?;
            }
        };
        // Frames are read even while their bytes wait, since they also confirm what we have sent.
        let receive = async {
            loop {
                let began = running_clock::now();
                let frame = running_clock::timeout(SILENCE, receive_bytes(&mut reader)).await;
                let frame = frame.ok_or(io::ErrorKind::TimedOut)??;
                interruptions.update(|count| count + u64::from(running_clock::now() > began + GAP));
                let (count, bytes) = frame.split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
                confirm(u64::from_be_bytes(*count))?;
                if inbox.borrow().len() + bytes.len() > WINDOW_BYTES {
                    return Err(io::Error::other("the other side has overrun the window"));
                }
                inbox.borrow_mut().extend(bytes);
                to_deliver.notify_one();
            }
        };
        let deliver = async {
            loop {
                let mut bytes: Vec<u8> = Vec::new();
                if copy_part(&inbox.borrow(), 0, &mut bytes) == 0 {
                    to_deliver.notified().await;
                    continue;
                }
                let count = sink.write(&bytes).await?;
                inbox.borrow_mut().drain(..count);
                received.update(|total| total + count as u64);
                if received.get() - told.get() >= WINDOW_BYTES as u64 / 4 {
                    to_send.notify_one();
                }
            }
        };
        tokio::select! { end = send => end, end = receive => end, end = deliver => end }
    }
}

/// Appends up to a frame of what `queue` has from `start` on, and returns how much that was.
fn copy_part(queue: &VecDeque<u8>, start: usize, to: &mut Vec<u8>) -> usize {
    let (front, back) = queue.as_slices();
    let rest = match start.checked_sub(front.len()) {
        None => &front[start..],
        Some(start) => back.get(start..).unwrap_or_default(),
    };
    let part = &rest[..rest.len().min(FRAME_BYTES)];
    to.extend_from_slice(part);
    part.len()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;
    use tokio::io::{copy, duplex, split};

    use super::*;

    /// Connects the two until so many bytes have gone one way or the other. What is on its way is lost.
    async fn connect(a: &mut Tether, b: &mut Tether, budgets: [u64; 2]) {
        let ((a_end, a_wire), (b_end, b_wire)) = (duplex(50_000), duplex(50_000));
        let ((from_a, mut to_a), (from_b, mut to_b)) = (split(a_wire), split(b_wire));
        let (mut from_a, mut from_b) = (from_a.take(budgets[0]), from_b.take(budgets[1]));
        let (at_a, at_b) = (a.received(), b.received());
        tokio::select! {
            end = a.carry(split(a_end), at_b) => panic!("{end:?}"),
            end = b.carry(split(b_end), at_a) => panic!("{end:?}"),
            _ = copy(&mut from_a, &mut to_b) => {}
            _ = copy(&mut from_b, &mut to_a) => {}
        }
    }

    async fn exchange(end: DuplexStream, said: &[u8], length: usize) -> Vec<u8> {
        let ((mut reader, mut writer), mut heard) = (split(end), vec![0; length]);
        tokio::try_join!(writer.write_all(said), reader.read_exact(&mut heard)).unwrap();
        // The tether takes a closed end for the end of the stream.
        std::mem::forget((reader, writer));
        heard
    }

    #[tokio::test]
    async fn every_byte_arrives_once_and_in_order_wherever_the_connection_breaks() {
        for seed in 0..8 {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let [there, back] =
                [3 * WINDOW_BYTES, rng.random_range(0..2 * WINDOW_BYTES)].map(|length| {
                    let mut bytes = vec![0; length];
                    rng.fill_bytes(&mut bytes);
                    bytes
                });
            let ((mut a, a_end), (mut b, b_end)) = (Tether::new(), Tether::new());
            let talk = async {
                tokio::join!(
                    exchange(a_end, &there, back.len()),
                    exchange(b_end, &back, there.len())
                )
            };
            let breaks = async {
                loop {
                    let most = [20, 100_000, 1_000_000][rng.random_range(0..3)];
                    connect(&mut a, &mut b, [(); 2].map(|()| rng.random_range(0..most))).await;
                }
            };
            let heard = async {
                tokio::select! { heard = talk => heard, heard = breaks => heard }
            };
            // Lost bytes are waited for without end.
            let heard = tokio::time::timeout(Duration::from_secs(60), heard).await.unwrap();
            assert!(heard == (back, there), "seed {seed}");
            assert!(a.interruptions.get() > 3, "seed {seed}");
        }
    }

    #[tokio::test]
    async fn a_peer_that_confirms_what_was_never_sent_or_overruns_the_window_is_refused() {
        let flood = [&[0; 8][..], &vec![0; WINDOW_BYTES + 1]].concat();
        for (frame, cause) in [(&7_u64.to_be_bytes()[..], "lost its place"), (&flood, "overrun")] {
            let ((mut tether, _end), mut wire) = (Tether::new(), Vec::new());
            send_bytes(&mut wire, frame).await.unwrap();
            let end = tether.carry((&wire[..], tokio::io::sink()), 0).await.unwrap_err();
            assert!(end.to_string().contains(cause), "{end}");
        }
    }
}
