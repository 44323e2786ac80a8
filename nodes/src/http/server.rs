//! The HTTP server that nodes and the orchestrator share. Each gives it only its routes.
//!
//! It accepts connections itself, because actix's own server stops accepting once it is full, and
//! then whoever has filled it decides when `/health` is answered.

use std::{io, net::TcpListener, rc::Rc, time::Duration};

use actix_http::{HttpService, error::DispatchError};
use actix_service::{IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt, map_config};
use actix_web::{App, dev::AppConfig, middleware::from_fn, rt, web};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::{
    admission,
    client_stream::ClientStream,
    connection::Connections,
    error::no_such_route,
    guard::{self, Policy},
    methods,
};
use crate::limits;

/// How long a connection that is being closed may go on sending, so that it gets to read why.
const LINGER_TIME: Duration = Duration::from_secs(1);
/// New clients and those already accepted take turns, so that neither crowd starves the other.
const ACCEPTS_AT_ONCE: usize = 32;

/// Serves `routes` on a thread of its own, until the returned future is dropped.
pub fn start(
    listeners: Vec<TcpListener>,
    policy: Policy,
    routes: impl FnOnce(&mut web::ServiceConfig) + Send + 'static,
) -> io::Result<impl Future<Output = ()>> {
    // A shell may allow as few as 256 descriptors, and then clients could use up the node's own.
    crate::net::raise_open_files();
    let (mut running, stopped) = oneshot::channel::<()>();
    let serve = async move || {
        tokio::select! {
            Err(cause) = serve(listeners, policy, routes) => {
                tracing::error!(%cause, "the HTTP server did not start");
            }
            _ = stopped => {}
        }
    };
    let thread = std::thread::Builder::new().name("http".into());
    thread.spawn(move || rt::System::new().block_on(serve()))?;
    Ok(async move { running.closed().await })
}

async fn serve(
    listeners: Vec<TcpListener>,
    policy: Policy,
    routes: impl FnOnce(&mut web::ServiceConfig),
) -> io::Result<()> {
    // A request passes through these from the last to the first.
    let app = App::new()
        .app_data(web::Data::new(policy))
        .configure(routes)
        .default_service(web::to(no_such_route))
        .wrap(from_fn(methods::head_and_allow))
        .wrap(from_fn(admission::admit))
        .wrap(from_fn(guard::check_caller))
        .wrap(from_fn(admission::track));
    let app = app.into_factory().map_err(|error| error.error_response());
    let http = HttpService::build()
        .client_request_timeout(limits::HTTP_HEAD_TIME)
        .keep_alive(limits::HTTP_IDLE_TIME)
        .client_disconnect_timeout(LINGER_TIME)
        .on_connect_ext(|stream: &ClientStream, data| {
            data.insert(stream.connection.clone());
        })
        .h1(map_config(app, |()| AppConfig::default()));
    let http = http.new_service(()).await.map_err(|()| io::Error::other("a route is broken"))?;

    let connections = Rc::new(Connections::new());
    let listeners = listeners.into_iter().map(tokio::net::TcpListener::from_std);
    let listeners: Vec<tokio::net::TcpListener> = listeners.collect::<io::Result<_>>()?;
    let converse = |stream: ClientStream| http.call((stream, None));
    join_all(listeners.iter().map(|listener| accept(listener, &connections, &converse))).await;
    Ok(())
}

async fn accept<F: Future<Output = Result<(), DispatchError>> + 'static>(
    listener: &tokio::net::TcpListener,
    connections: &Rc<Connections>,
    converse: &impl Fn(ClientStream) -> F,
) {
    for turn in (0..ACCEPTS_AT_ONCE).cycle() {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => continue,
            // The process may have fewer file descriptors than our limit needs.
            Err(_) => {
                connections.evict_one().await;
                continue;
            }
        };
        let connection = connections.open().await;
        let conversation = converse(ClientStream::new(socket, connection.clone()));
        rt::spawn(async move {
            tokio::select! {
                // A process that was paused must catch up with a client before it judges it.
                biased;
                _ = conversation => {}
                () = connection.must_close() => {}
            }
        });
        if turn == 0 {
            tokio::task::yield_now().await;
        }
    }
}
