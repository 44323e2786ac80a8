//! What waits to be written to one peer. Votes overtake payload bytes, and a peer that stops
//! reading fills only its own lanes.

use std::{
    cell::RefCell,
    collections::VecDeque,
    io::{self, IoSlice},
};

use bytes::Bytes;
use tokio::{io::AsyncWriteExt, net::tcp::OwnedWriteHalf, sync::Notify};

use super::frame::Frame;
use crate::limits;

/// Frames in one system call.
const BATCH: usize = 64;

#[derive(Default)]
pub struct Lanes {
    urgent: RefCell<Lane>,
    bulk: RefCell<Lane>,
    filled: Notify,
}

#[derive(Default)]
struct Lane {
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Lane {
    fn take(&mut self, most: usize) -> Vec<Bytes> {
        let frames: Vec<Bytes> = self.frames.drain(..most.min(self.frames.len())).collect();
        self.bytes -= frames.iter().map(Bytes::len).sum::<usize>();
        frames
    }
}

impl Lanes {
    /// Returns whether there was room.
    pub fn push(&self, frame: Frame) -> bool {
        let mut lane = if frame.kind.is_bulk() { &self.bulk } else { &self.urgent }.borrow_mut();
        let has_room = lane.bytes < limits::LANE_BYTES;
        if has_room {
            lane.bytes += frame.bytes.len();
            lane.frames.push_back(frame.bytes);
            self.filled.notify_one();
        }
        has_room
    }

    /// Writes until the connection fails.
    pub async fn drain_into(&self, mut writer: OwnedWriteHalf) -> io::Result<()> {
        loop {
            let mut frames = self.urgent.borrow_mut().take(BATCH);
            frames.extend(self.bulk.borrow_mut().take(1));
            if frames.is_empty() {
                self.filled.notified().await;
            }
            let mut slices: Vec<IoSlice> = frames.iter().map(|frame| IoSlice::new(frame)).collect();
            let mut rest = slices.as_mut_slice();
            while !rest.is_empty() {
                match writer.write_vectored(rest).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => IoSlice::advance_slices(&mut rest, written),
                }
            }
        }
    }
}
