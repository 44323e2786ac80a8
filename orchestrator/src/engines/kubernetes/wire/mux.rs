//! Many channels over one stream. The orchestrator opens them, and the agent serves them. Each has
//! its own window, so a client that does not read holds up no other.

use std::{future::poll_fn, io, task::Poll};

use futures_util::{StreamExt, stream};
use tokio::{
    io::DuplexStream,
    sync::{mpsc, oneshot},
};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use yamux::{Config, Connection, Mode};

/// One more than this would end the stream. Clients get far fewer, and the engine needs a handful.
const CHANNELS: usize = 2048;

pub type Channel = Compat<yamux::Stream>;
type Order = oneshot::Sender<yamux::Stream>;

fn connection(stream: DuplexStream, mode: Mode) -> Connection<Compat<DuplexStream>> {
    let mut config = Config::default();
    config.set_max_num_streams(CHANNELS).set_split_send_size(64 * 1024);
    Connection::new(stream.compat(), config, mode)
}

pub struct Opener(mpsc::Sender<Order>);

impl Opener {
    /// Channels work for as long as the future is polled.
    pub fn new(stream: DuplexStream) -> (Self, impl Future<Output = ()>) {
        let (sender, mut orders) = mpsc::channel::<Order>(1);
        let (mut connection, mut next) = (connection(stream, Mode::Client), None::<Order>);
        let driver = poll_fn(move |context| {
            loop {
                if next.is_none()
                    && let Poll::Ready(order) = orders.poll_recv(context)
                {
                    next = order;
                }
                if next.is_some()
                    && let Poll::Ready(opened) = connection.poll_new_outbound(context)
                {
                    let Ok(stream) = opened else { return Poll::Ready(()) };
                    // Whoever asked may have given up.
                    let _ = next.take().map(|order| order.send(stream));
                } else if !matches!(
                    std::task::ready!(connection.poll_next_inbound(context)),
                    Some(Ok(_))
                ) {
                    return Poll::Ready(());
                }
            }
        });
        (Self(sender), driver)
    }

    pub async fn open(&self) -> io::Result<Channel> {
        let (order, opened) = oneshot::channel();
        let _ = self.0.send(order).await;
        Ok(opened.await.map_err(|_| io::ErrorKind::NotConnected)?.compat())
    }
}

/// Serves all channels at once, until the stream ends. Dropping this drops what they were doing.
pub async fn serve<F: Future<Output = ()>>(stream: DuplexStream, serve: impl Fn(Channel) -> F) {
    let mut connection = connection(stream, Mode::Server);
    let channels = stream::poll_fn(|context| {
        connection.poll_next_inbound(context).map(|next| next.and_then(Result::ok))
    });
    channels.for_each_concurrent(None, |channel| serve(channel.compat())).await;
}
