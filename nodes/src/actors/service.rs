//! The threads of an application's service: those that answer its clients, one that posts its
//! transactions to the proposers, and one that saves it. None of them touches consensus.

use std::{
    io,
    net::SocketAddr,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, mpsc as queue},
    thread,
};

use actix::Arbiter;
use amp::{
    app::{Bytes, Service},
    types::Transaction,
};
use parking_lot::Mutex;
use reqwest::{Client, StatusCode, header::CONTENT_TYPE};
use tokio::sync::{Notify, mpsc, oneshot};

use super::shutdown::ShutdownReason;
use crate::{limits, service::OpenService, store::Store};

/// A request's body, and where its answer goes.
type Request = (Bytes, oneshot::Sender<Vec<u8>>);

/// The way in for `POST /rpc`.
pub struct ServiceQueue(queue::SyncSender<Request>);

impl ServiceQueue {
    /// `proposers` has the HTTP address of each, by its number.
    pub fn start(
        open: OpenService,
        proposers: Vec<SocketAddr>,
        store: Arc<Store>,
        shutdown: mpsc::Sender<ShutdownReason>,
    ) -> io::Result<Self> {
        let (sender, requests) = queue::sync_channel::<Request>(limits::HTTP_REQUESTS);
        let (requests, wake) = (Arc::new(Mutex::new(requests)), Arc::new(Notify::new()));
        for _ in 0..limits::SERVICE_THREADS {
            let (service, requests, wake) = (open.service.clone(), requests.clone(), wake.clone());
            let thread = thread::Builder::new().name("rpc".into());
            thread.spawn(move || answer(&*service, &requests, &wake))?;
        }
        let client = Client::builder()
            .no_proxy()
            .timeout(limits::RELAY_TIME)
            .pool_idle_timeout(limits::HTTP_IDLE_TIME / 2);
        let client = client.build().map_err(io::Error::other)?;
        Arbiter::new().spawn(relay(open.service.clone(), client, proposers, wake));
        thread::Builder::new().name("rpc-save".into()).spawn(move || {
            loop {
                thread::sleep(limits::SERVICE_SAVE_INTERVAL);
                if let Err(error) = open.save(store.oldest_height()) {
                    return ShutdownReason::Failed(error).announce(&shutdown);
                }
            }
        })?;
        Ok(Self(sender))
    }

    /// `None` if too many requests wait. The answer never comes if the service panics.
    pub fn ask(&self, body: Bytes) -> Option<oneshot::Receiver<Vec<u8>>> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send((body, reply)).ok().map(|()| answer)
    }
}

fn answer(service: &dyn Service, requests: &Mutex<queue::Receiver<Request>>, wake: &Notify) {
    // Only Linux keeps a priority for each thread. Elsewhere this would slow the whole node.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(limits::SERVICE_NICENESS);
    let next = || requests.lock().recv().ok();
    while let Some((body, reply)) = next() {
        if !reply.is_closed()
            && let Ok(answer) = catch_unwind(AssertUnwindSafe(|| service.answer(&body)))
        {
            wake.notify_one();
            // The client may have gone.
            let _ = reply.send(answer);
        }
    }
}

async fn relay(
    service: Arc<dyn Service>,
    client: Client,
    proposers: Vec<SocketAddr>,
    wake: Arc<Notify>,
) {
    loop {
        let _ = tokio::time::timeout(limits::RELAY_INTERVAL, wake.notified()).await;
        for (proposer, transactions) in service.outgoing() {
            let Some(address) = proposers.get(proposer) else {
                service.delivered(proposer, false);
                continue;
            };
            let request = client.post(format!("http://{address}/tx"));
            let request = request.header(CONTENT_TYPE, "application/octet-stream");
            let request = request.body(Transaction::join_all(&transactions));
            let (service, wake) = (service.clone(), wake.clone());
            tokio::spawn(async move {
                let outcome = post(request).await;
                if let Err(cause) = &outcome {
                    tracing::debug!(
                        proposer,
                        cause,
                        "a proposer did not take clients' transactions"
                    );
                }
                service.delivered(proposer, outcome.is_ok());
                wake.notify_one();
            });
        }
    }
}

async fn post(request: reqwest::RequestBuilder) -> Result<(), String> {
    let mut response = request.send().await.map_err(|cause| cause.to_string())?;
    // Reading to the end keeps the connection, and the request's deadline bounds it.
    while let Ok(Some(_)) = response.chunk().await {}
    match response.status() {
        StatusCode::ACCEPTED => Ok(()),
        status => Err(format!("it answered {status}")),
    }
}
