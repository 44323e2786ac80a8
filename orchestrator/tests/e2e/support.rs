use std::{
    fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

/// A working directory of its own, in which the run directory is the default one.
pub struct Net {
    root: tempfile::TempDir,
    http: reqwest::blocking::Client,
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// A process that ends with the test, however the test ends.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let all = format!("{}\n{}", self.stdout, self.stderr);
        assert!(all.contains(text), "{text:?} is not in:\n{all}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let end = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < end, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn signal(pid: u64, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

pub fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

pub fn property<'a>(audit: &'a Value, name: &str) -> &'a Value {
    audit["properties"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()
}

impl Net {
    pub fn new() -> Self {
        crate::processes::stop_passing_on_ignored_signals();
        let root = tempfile::Builder::new().prefix("amp net é ").tempdir().unwrap();
        let http = reqwest::blocking::Client::builder().no_proxy().pool_max_idle_per_host(0);
        Self { root, http: http.build().unwrap() }
    }

    pub fn up(flags: &str) -> Self {
        let net = Self::new();
        net.run(&format!("up --detach {flags}")).exits(0);
        net
    }

    /// A stopped copy of the run directory at `from`.
    pub fn copy_of(from: &Path) -> Self {
        let net = Self::new();
        copy_tree(from, &net.file(""));
        net
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// A file in the run directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.path(".amp-testnet").join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Every command runs behind a proxy that does not exist, and must not notice.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_amp-testnet"));
        command.args(line.split_whitespace()).current_dir(self.root.path()).stdin(Stdio::null());
        command
            .envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|it| (it, "http://127.0.0.1:0")));
        command.env_remove("no_proxy").env_remove("NO_PROXY");
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        let output = self.command(line).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Ran { code: output.status.code().unwrap(), stdout, stderr }
    }

    /// Starts a command whose output goes to the files `<name>.out` and `<name>.err`.
    pub fn spawn(&self, name: &str, line: &str) -> Process {
        let file = |kind: &str| fs::File::create(self.path(&format!("{name}.{kind}"))).unwrap();
        Process(self.command(line).stdout(file("out")).stderr(file("err")).spawn().unwrap())
    }

    pub fn output(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    pub fn cluster(&self) -> Value {
        serde_json::from_slice(&fs::read(self.file("cluster.json")).unwrap()).unwrap()
    }

    pub fn node(&self, name: &str) -> Value {
        let cluster = self.cluster();
        let node = cluster["nodes"].as_array().unwrap().iter().find(|it| it["name"] == name);
        node.unwrap_or(&cluster[name]).clone()
    }

    pub fn pid(&self, name: &str) -> u64 {
        self.node(name)["pid"].as_u64().unwrap()
    }

    pub fn is_running(&self, name: &str) -> bool {
        amp_nodes::home::Home(self.file("nodes").join(name)).is_running()
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.file("control.token")).unwrap()
    }

    pub fn request(
        &self,
        method: &str,
        node: &str,
        path: &str,
    ) -> reqwest::blocking::RequestBuilder {
        let url = format!("{}{path}", self.node(node)["http"].as_str().unwrap());
        self.http.request(method.parse().unwrap(), url)
    }

    /// The status code, or 0 if there is no answer, and the body.
    pub fn answer(request: reqwest::blocking::RequestBuilder) -> (u16, Value) {
        request
            .send()
            .map_or((0, Value::Null), |it| (it.status().as_u16(), it.json().unwrap_or_default()))
    }

    pub fn get(&self, node: &str, path: &str) -> Value {
        Self::answer(self.request("GET", node, path)).1
    }

    pub fn post(&self, node: &str, path: &str, body: impl Into<Vec<u8>>) -> (u16, Value) {
        Self::answer(self.request("POST", node, path).body(body.into()))
    }

    pub fn height(&self, node: &str) -> u64 {
        self.get(node, "/status")["finalized_height"].as_u64().unwrap_or(0)
    }

    pub fn count(&self, node: &str, event: &str) -> u64 {
        self.get(node, "/status")["counters"]["events"][event].as_u64().unwrap_or(0)
    }

    pub fn wait_for_payloads(&self, count: u64) {
        wait_until("payloads are finalized", || {
            self.get("v0", "/status")["finalized_payloads"].as_u64() >= Some(count)
        });
    }

    /// Stops the testnet, and returns its audit, which must pass.
    #[track_caller]
    pub fn passes(&self) -> Value {
        self.run("down").exits(0);
        self.run("audit --json").exits(0).json()
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        let _ = self.command("down").output();
    }
}
