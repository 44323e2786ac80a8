//! `listen`, `allow_hosts` and `allow_origins`.

use std::net::TcpStream;

use reqwest::blocking::{RequestBuilder, Response};

use crate::support::Net;

const SERVERS: [&str; 3] = ["v0", "p0", "orchestrator"];
const PAGE: &str = "http://localhost:5173";

fn status(request: RequestBuilder) -> u16 {
    request.send().unwrap().status().as_u16()
}

fn header(response: &Response, name: &str) -> String {
    let values = response.headers().get_all(name).iter().map(|it| it.to_str().unwrap());
    values.collect::<Vec<&str>>().join(", ")
}

fn port(net: &Net, server: &str, key: &str) -> u16 {
    net.node(server)[key].as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap()
}

#[track_caller]
fn assert_closed(net: &Net) {
    for server in SERVERS {
        for (name, value, key) in
            [("host", "amp.test", "`allow_hosts`"), ("origin", PAGE, "`allow_origins`")]
        {
            let (status, body) =
                Net::answer(net.request("GET", server, "/health").header(name, value));
            assert!(status == 403 && body["error"].as_str().unwrap().contains(key), "{body}");
        }
    }
    for file in ["testnet.json", "nodes/v0/node.json"] {
        let stored = std::fs::read_to_string(net.file(file)).unwrap();
        assert!(["listen", "allow_", "exposure"].iter().all(|it| !stored.contains(it)), "{stored}");
    }
}

#[test]
fn the_settings_are_off_until_given_and_then_kept_until_emptied() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    assert_closed(&net);
    net.run("down").exits(0);
    net.write("open.toml", format!("allow_hosts = ['AMP.test']\nallow_origins = ['{PAGE}/']"));
    for flags in ["--config open.toml", ""] {
        net.run(&format!("up --detach --load 0 {flags}")).exits(0);
        for server in SERVERS {
            let health =
                |name, value| status(net.request("GET", server, "/health").header(name, value));
            assert_eq!([health("host", "amp.test:80"), health("origin", PAGE)], [200; 2]);
            assert_eq!(
                [health("host", "x.amp.test"), health("origin", "http://localhost")],
                [403; 2]
            );
        }
        net.run("down").exits(0);
    }
    net.run("up --detach --load 0 --set allow_hosts= --set allow-origins=[]").exits(0);
    assert_closed(&net);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux has all of 127.0.0.0/8")]
fn listen_opens_another_address_and_the_testnet_still_reaches_itself() {
    let net = Net::new();
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let at = |ip, server| client.get(format!("http://{ip}:{}/health", port(&net, server, "http")));
    net.run("up --detach --n 1 --proposers 1 --load 0 --set listen=127.0.0.2").exits(0);
    for server in SERVERS {
        assert_eq!(["127.0.0.1", "127.0.0.2"].map(|ip| status(at(ip, server))), [200; 2]);
        assert!(at("127.0.0.3", server).send().unwrap_err().is_connect());
    }
    net.run("down").exits(0);

    net.run("up --detach --load 0 --set listen=0.0.0.0").exits(0);
    net.run("fault crash v0").exits(0);
    net.run("fault restart v0").exits(0);
    for server in SERVERS {
        assert_eq!(status(at("127.0.0.3", server)), 200);
        assert_eq!(status(at("127.0.0.3", server).header("host", "amp.test")), 403);
    }
    TcpStream::connect(("127.0.0.3", port(&net, "v0", "p2p"))).unwrap();
    net.run("tx transfer alice bob 1 --wait").exits(0);
    net.passes();
}

#[test]
fn a_bad_setting_is_named_and_nothing_starts() {
    let net = Net::new();
    for (setting, cause) in [
        ("listen=0.0.0.0:80", "with no port"),
        ("listen=everywhere", "`listen` is an IP address"),
        ("host=0.0.0.0", "set `listen`"),
        ("allow_hosts=http://amp.test", "leave out the scheme"),
        ("allow_hosts=a.test,*.b.test", "stands only alone"),
        ("allow_hosts=a.test:99999", "1 to 65535"),
        ("allow_origins=localhost:5173", "begin it with http://"),
        ("allow_origins=http://localhost:5173/app", "leave out the path"),
        ("allow_origins=null", "serve the page over HTTP"),
        (&format!("allow_hosts=a{}", ",a".repeat(64)), "at most 64"),
    ] {
        let key = setting.split('=').next().unwrap();
        net.run(&format!("up --set {setting}")).exits(2).says(cause).says(&format!("`{key}`"));
    }
    net.write("bad.toml", format!("allow_origins = [\n'{PAGE}',\n5173]"));
    net.run("up --config bad.toml").exits(2).says("bad.toml:3: `allow_origins`");
    assert!(!net.file("").exists());
}

#[test]
fn an_allowed_page_may_read_every_answer_and_still_needs_the_token() {
    let net = Net::up("--n 1 --proposers 1 --load 0 --set allow_origins=* --set allow_hosts=*");
    let from_page = |method, server, path| {
        net.request(method, server, path).header("origin", PAGE).header("host", "amp.test")
    };
    for (method, server, path, expected) in [
        ("GET", "v0", "/events", 200),
        ("GET", "v0", "/nothing", 404),
        ("POST", "p0", "/tx", 400),
        ("GET", "p0", "/tx", 405),
        ("GET", "v0", "/control/faults", 401),
        ("POST", "p0", "/control/stop", 401),
        ("POST", "orchestrator", "/steps", 401),
        ("POST", "orchestrator", "/down", 401),
    ] {
        let preflight = from_page("OPTIONS", server, path)
            .header("access-control-request-method", method)
            .header("access-control-request-headers", "authorization");
        let [preflight, answer] =
            [preflight, from_page(method, server, path)].map(|it| it.send().unwrap());
        assert_eq!(
            [preflight.status().as_u16(), answer.status().as_u16()],
            [204, expected],
            "{path}"
        );
        assert!(header(&preflight, "access-control-allow-methods").contains(method));
        assert_eq!(header(&preflight, "access-control-allow-headers"), "authorization");
        for response in [preflight, answer] {
            assert_eq!(header(&response, "access-control-allow-origin"), PAGE, "{path}");
            assert_eq!(header(&response, "access-control-allow-credentials"), "");
            assert!(header(&response, "vary").contains("Origin"), "{path}");
        }
    }
    assert_eq!(status(from_page("GET", "v0", "/control/faults").bearer_auth(net.token())), 200);

    net.run("fault delay 1ms").exits(0);
    let views = ["/view/live", "/view/dashboard.js", "/view/height/1"].map(String::from);
    for server in SERVERS {
        let described = net.get(server, "/openapi.json")["paths"].as_object().unwrap().clone();
        for path in described.keys().chain(&views).filter(|path| *path != "/events") {
            let response = net.request("GET", server, path).send().unwrap();
            let all = format!("{:?}", response.headers()) + &response.text().unwrap();
            assert!(!all.contains(&net.token()), "{server} {path} has the token");
        }
    }
    net.passes();
}
