//! A client's socket, as actix sees it.
//!
//! Actix parses all that it can read, and answers all that it has parsed, even after an answer
//! that said `Connection: close`. So it is given only the request that is due, and the rest of a
//! client's pipeline stays with the system.

use std::{
    io,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::connection::{BUSY, Connection, Phase};

/// Left alone, the system would hold megabytes for each client that does not read.
const SEND_BUFFER_BYTES: usize = 128 * 1024;

pub struct ClientStream {
    socket: TcpStream,
    pub connection: Rc<Connection>,
    /// Whether the line that is being read has nothing on it so far.
    is_line_blank: bool,
    /// Whether a request may end with what was last read, so that actix must look at that first.
    is_at_boundary: bool,
    has_written: bool,
    is_write_blocked: bool,
}

impl ClientStream {
    pub fn new(socket: TcpStream, connection: Rc<Connection>) -> Self {
        // These fail only for a client that has gone, which the first read finds out.
        let _ = socket.set_nodelay(true);
        let _ = SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER_BYTES);
        Self {
            socket,
            connection,
            is_line_blank: true,
            is_at_boundary: false,
            has_written: false,
            is_write_blocked: false,
        }
    }

    fn read_at_most(
        &mut self,
        most: usize,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(most.min(buffer.remaining())));
        ready!(Pin::new(&mut self.socket).poll_read(context, &mut part))?;
        let count = part.filled().len();
        buffer.advance(count);
        Poll::Ready(Ok(count))
    }

    /// A head ends with a blank line, and so does a body that comes in chunks.
    fn read_to_blank_line(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut bytes = [0; 4096];
        let mut waiting = ReadBuf::new(&mut bytes[..buffer.remaining().min(4096)]);
        let available = ready!(self.socket.poll_peek(context, &mut waiting))?;
        let mut is_line_blank = self.is_line_blank;
        let end = waiting.filled().iter().position(|byte| match byte {
            b'\r' => false,
            _ => std::mem::replace(&mut is_line_blank, *byte == b'\n') && *byte == b'\n',
        });
        let count = end.map_or(available, |end| end + 1);
        if count > 0 {
            ready!(self.read_at_most(count, context, buffer))?;
        }
        (self.is_line_blank, self.is_at_boundary) = (is_line_blank, end.is_some());
        Poll::Ready(Ok(()))
    }

    /// To close with bytes unread would reset the connection, and could cost the client its answer.
    fn discard_the_rest(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut bytes = [0; 16 * 1024];
        while ready!(self.read_at_most(usize::MAX, context, &mut ReadBuf::new(&mut bytes)))? > 0 {}
        Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.is_at_boundary) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        match self.connection.phase() {
            Phase::Closed => self.discard_the_rest(context),
            Phase::AwaitingBody(coming @ 1..) => {
                let count = ready!(self.read_at_most(coming, context, buffer))?;
                self.connection.enter(Phase::AwaitingBody(coming - count));
                self.is_at_boundary = count == coming;
                Poll::Ready(Ok(()))
            }
            Phase::New | Phase::KeptAlive | Phase::AwaitingBody(0) if !self.is_write_blocked => {
                self.read_to_blank_line(context, buffer)
            }
            _ => {
                self.connection.hold(context.waker());
                Poll::Pending
            }
        }
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(context, bytes);
        self.is_write_blocked = written.is_pending();
        if written.is_ready() {
            self.has_written = true;
            self.connection.note_progress();
        }
        written
    }

    /// Actix calls this once it has written all that it has.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.connection.phase() != Phase::Closing {
            return Poll::Ready(Ok(()));
        }
        self.connection.enter(Phase::Closed);
        self.poll_shutdown(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

impl Drop for ClientStream {
    /// An evicted client is told why, unless that could land in the middle of another answer.
    fn drop(&mut self) {
        if self.connection.phase() == Phase::Evicted && !self.has_written {
            let body = serde_json::json!({"error": BUSY}).to_string();
            let answer = format!(
                "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
                 content-length: {}\r\nretry-after: 1\r\nconnection: close\r\n\r\n{body}",
                body.len()
            );
            // The client may have gone.
            let _ = SockRef::from(&self.socket).send(answer.as_bytes());
        }
    }
}
