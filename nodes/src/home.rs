//! A node's home directory: all that it needs in order to run, and all that it writes.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    net::SocketAddr,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use amp::{
    crypto::{Hash, SecretKey, Signature},
    sealing,
    types::{Format, Genesis, NodeName, Sealing, Tuning},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    faults::Faults,
    limits,
    net::exposure::Exposure,
    store::{disk::directory, unknown_format},
};

pub const CONFIG: &str = "node.json";
pub const GENESIS: &str = "genesis.json";
pub const KEY: &str = "key.json";
pub const TOKEN: &str = "control.token";
pub const FAULTS: &str = "faults.json";
pub const LOCK: &str = "lock";
/// The version of `node.json`, `key.json` and `faults.json`.
pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub format: u32,
    pub name: NodeName,
    /// For a validator that is not in the genesis, the operator's signature on its name and key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enrolment: Option<Signature>,
    pub http: SocketAddr,
    pub p2p: SocketAddr,
    /// Left out when it is off, because version 0.1 refuses a key that it does not know.
    #[serde(default, skip_serializing_if = "Exposure::is_off")]
    pub exposure: Exposure,
    /// The peers that this node dials. It accepts any peer that the genesis admits.
    pub dial: Vec<Peer>,
    /// The HTTP addresses of `p0`, `p1`, …, to which the application's service posts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub proposers: Vec<SocketAddr>,
    /// Seeds jitter, loss and adversaries.
    pub seed: u64,
    /// Whether `GET /tx/{hash}` is answered. The index costs a write for each transaction.
    pub index_transactions: bool,
    pub tuning: Tuning,
    /// How long the network takes to bring a frame from each peer. A twin's is its original's.
    #[serde(default, skip_serializing_if = "std::collections::BTreeMap::is_empty")]
    pub latencies: std::collections::BTreeMap<NodeName, crate::net::latency::Latency>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: NodeName,
    pub address: SocketAddr,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    format: u32,
    ed25519_seed: Hash,
}

#[derive(Serialize, Deserialize)]
struct FaultsFile {
    format: u32,
    #[serde(flatten)]
    faults: Faults,
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    pub path: PathBuf,
    pub cause: String,
}

impl FileError {
    pub fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

#[derive(Clone, Debug)]
pub struct Home(pub PathBuf);

impl Home {
    /// Writes everything but the logs. A home that exists keeps its logs and its faults.
    pub fn write(
        &self,
        config: &Config,
        genesis: &Genesis,
        key: &SecretKey,
        token: &str,
    ) -> Result<(), FileError> {
        let fail = |cause: io::Error| FileError::new(&self.0, cause);
        directory::create(&self.0).map_err(fail)?;
        write_key(&self.0.join(KEY), key)?;
        swap_in(&self.0.join(TOKEN), token.as_bytes(), Access::Owner)?;
        swap_in(&self.0.join(GENESIS), &to_json(genesis), Access::Anyone)?;
        swap_in(&self.0.join(CONFIG), &to_json(config), Access::Anyone)?;
        directory::sync(&self.0).map_err(fail)
    }

    pub fn config(&self) -> Result<Config, FileError> {
        let path = self.0.join(CONFIG);
        let config: Config = read_json(&path, FORMAT)?;
        config.tuning.check().map_err(|(_, cause)| FileError::new(&path, cause))?;
        Ok(config)
    }

    pub fn genesis(&self) -> Result<Genesis, FileError> {
        let path = self.0.join(GENESIS);
        let genesis: Genesis = read_json(&path, Format::LATEST.number())?;
        genesis.validate().map_err(|cause| FileError::new(&path, cause))?;
        if let Some(Sealing { key, dealing, .. }) = &genesis.sealing {
            let checked = sealing::check_dealing(key, &genesis.validators, dealing);
            checked.map_err(|cause| FileError::new(&path, cause))?;
        }
        Ok(genesis)
    }

    pub fn key(&self) -> Result<SecretKey, FileError> {
        read_key(&self.0.join(KEY))
    }

    pub fn token(&self) -> Result<String, FileError> {
        let path = self.0.join(TOKEN);
        let token = read_text(&path, limits::HOME_FILE_BYTES)?.trim().to_owned();
        if token.is_empty() { Err(FileError::new(&path, "the token is empty")) } else { Ok(token) }
    }

    pub fn faults(&self) -> Result<Faults, FileError> {
        let path = self.0.join(FAULTS);
        if !path.exists() {
            return Ok(Faults::default());
        }
        read_json::<FaultsFile>(&path, FORMAT).map(|file| file.faults)
    }

    pub fn write_faults(&self, faults: &Faults) -> Result<(), FileError> {
        write_json(&self.0.join(FAULTS), &FaultsFile { format: FORMAT, faults: faults.clone() })
    }

    /// Whether a node runs in this home now.
    pub fn is_running(&self) -> bool {
        is_locked(&self.0.join(LOCK))
    }
}

/// Only its owner may read the file. The caller syncs the directory.
pub fn write_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    let file = KeyFile { format: FORMAT, ed25519_seed: Hash::from_bytes(key.seed()) };
    swap_in(path, &to_json(&file), Access::Owner)
}

pub fn read_key(path: &Path) -> Result<SecretKey, FileError> {
    let file: KeyFile = read_json(path, FORMAT)?;
    Ok(SecretKey::from_seed(*file.ed25519_seed.as_bytes()))
}

/// Takes the lock at `path`, or gives `None` if a process holds it. The system releases it when
/// the file is dropped or the process ends, however it ends.
pub fn lock(path: &Path) -> Result<Option<File>, FileError> {
    let file = File::options().create(true).append(true).open(path);
    let file = file.map_err(|cause| FileError::new(path, cause))?;
    // `is_locked` holds a shared lock for an instant, which must not pass for an owner.
    for _ in 0..1000 {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if is_locked(path) => break,
            Err(TryLockError::WouldBlock) => {
                std::thread::sleep(std::time::Duration::from_millis(1))
            }
            Err(TryLockError::Error(cause)) => return Err(FileError::new(path, cause)),
        }
    }
    Ok(None)
}

pub fn is_locked(path: &Path) -> bool {
    File::open(path)
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Owner,
    Anyone,
}

/// Replaces a file in one step, so that a reader, or a crash, sees the old or the new. Once
/// this returns, the new one outlives a power loss.
pub fn replace(path: &Path, bytes: &[u8], access: Access) -> Result<(), FileError> {
    swap_in(path, bytes, access)?;
    directory::sync_parent(path).map_err(|cause| FileError::new(path, cause))
}

/// Like [`replace`], but the caller syncs the directory, which it can do once for several files.
fn swap_in(path: &Path, bytes: &[u8], access: Access) -> Result<(), FileError> {
    let draft = path.with_added_extension("new");
    let write = || -> io::Result<()> {
        // A draft that a crash left behind would keep its old mode.
        let _ = fs::remove_file(&draft);
        let mode = if access == Access::Owner { 0o600 } else { 0o666 };
        let mut file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(&draft, path)
    };
    write().map_err(|cause| FileError::new(path, cause))
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("our maps have text for keys");
    bytes.push(b'\n');
    bytes
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    replace(path, &to_json(value), Access::Anyone)
}

/// Reads a JSON file whose `format` must be from 1 to `latest`.
pub fn read_json<T: DeserializeOwned>(path: &Path, latest: u32) -> Result<T, FileError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u64,
    }
    let text = read_text(path, limits::HOME_FILE_BYTES)?;
    let fail = |cause: serde_json::Error| FileError::new(path, cause);
    let found = serde_json::from_str::<Versioned>(&text).map_err(fail)?.format;
    if !(1..=u64::from(latest)).contains(&found) {
        return Err(FileError::new(path, unknown_format(found, latest)));
    }
    serde_json::from_str(&text).map_err(fail)
}

/// Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path, limit: u64) -> Result<String, FileError> {
    let mut bytes: Vec<u8> = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    read.map_err(|cause| FileError::new(path, cause))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::new(
            path,
            format!("the file is over the limit of {} KiB", limit / 1024),
        ));
    }
    let encoding = match (encoding_rs::Encoding::for_bom(&bytes), &*bytes) {
        (Some((marked, _)), _) => marked,
        (None, [_, 0, ..]) => encoding_rs::UTF_16LE,
        (None, [0, _, ..]) => encoding_rs::UTF_16BE,
        (None, bytes) if str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        // What an older Windows editor writes for an accent in a comment.
        (None, _) => encoding_rs::WINDOWS_1252,
    };
    match encoding.decode(&bytes) {
        (text, _, false) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err(FileError::new(path, "this is not text in UTF-8 or UTF-16")),
    }
}
