//! A running `floorcast`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::str::FromStr;
use std::sync::{Arc, Mutex};

use anyhow::{Context, bail};
use aya::maps::{HashMap, Map, MapData, MapInfo};
use floorcast_client::{Api, Reply};
use floorcast_plan::tables::Source;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::{Namespace, eventually};

/// A gateway process, stopped when this is dropped.
#[derive(Debug)]
pub struct Gateway {
    /// Where its API listens.
    pub address: SocketAddr,
    child: Child,
    namespace: Namespace,
    api: Api,
    log: Arc<Mutex<String>>,
}

impl Gateway {
    /// Starts `command`, a `floorcast run` in `namespace`, and waits for its API. If it exits
    /// instead, the error is its log.
    pub fn start(
        command: &mut Command,
        namespace: &Namespace,
        token: Option<&str>,
    ) -> anyhow::Result<Self> {
        let mut child = command
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot start floorcast")?;
        let mut lines =
            BufReader::new(child.stderr.take().context("no pipe")?).lines().map_while(Result::ok);
        let log = Arc::new(Mutex::new(String::new()));
        let written = log.clone();
        let note =
            move |line: &String| _ = written.lock().map(|mut log| *log += &format!("{line}\n"));
        let address = lines.by_ref().inspect(&note).find_map(|line| {
            line.split_once("API listening on ")?.1.split_once("://")?.1.parse::<SocketAddr>().ok()
        });
        let Some(address) = address else {
            bail!(
                "floorcast ended with {}:\n{}",
                child.wait()?,
                log.lock().map(|log| log.clone()).unwrap_or_default()
            );
        };
        std::thread::spawn(move || lines.for_each(|line| note(&line)));
        let api = Api::new(&address.to_string(), token.map(str::to_owned));
        Ok(Self { address, child, namespace: namespace.clone(), api, log })
    }

    /// Uses the API from inside the gateway's namespace.
    pub fn with_api<T>(&self, work: impl FnOnce(&Api) -> T) -> T {
        self.namespace.within(|| work(&self.api))
    }

    /// Makes a request, whatever its answer.
    pub fn send(&self, method: &str, path: &str, body: impl ToString) -> anyhow::Result<Reply> {
        self.with_api(|api| api.send(method, path, &body.to_string()))
    }

    /// A `GET` that must succeed.
    pub fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.with_api(|api| api.get(path))
    }

    /// A `PUT` that must succeed.
    pub fn put(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        self.with_api(|api| api.put(path, body))
    }

    /// A `DELETE` that must succeed.
    pub fn delete(&self, path: &str) -> anyhow::Result<()> {
        self.send("DELETE", path, "")?.ok().map(drop)
    }

    /// A counter of `/v1/status`, such as `sent/voice`, on one path or summed over all.
    pub fn count(&self, path: Option<&str>, counter: &str) -> anyhow::Result<u64> {
        Ok(self.counts(path, &[counter])?[0])
    }

    /// Several counters, from one reading.
    pub fn counts(&self, path: Option<&str>, counters: &[&str]) -> anyhow::Result<Vec<u64>> {
        let status = self.get("/v1/status")?;
        let paths = status["paths"].as_object().context("the status has no paths")?;
        let chosen = paths.iter().filter(|(name, _)| path.is_none_or(|path| path == *name));
        let sum = |counter| {
            let values = chosen.clone().map(|(_, counts)| counts.pointer(&format!("/{counter}")));
            values.map(|value| value.and_then(Value::as_u64).context("no such counter")).sum()
        };
        counters.iter().map(sum).collect()
    }

    /// Its process id.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    /// The kernel maps that it holds: each one's id, and its size in bytes.
    pub fn maps(&self) -> anyhow::Result<BTreeMap<u32, u64>> {
        let mut maps = BTreeMap::new();
        for entry in std::fs::read_dir(format!("/proc/{}/fdinfo", self.pid()))? {
            let info = std::fs::read_to_string(entry?.path()).unwrap_or_default();
            let id = number_after::<u32>(&info, "map_id:");
            maps.extend(id.zip(number_after::<u64>(&info, "memlock:")));
        }
        Ok(maps)
    }

    /// The kernel map of this name that it holds.
    pub fn map(&self, name: &str) -> anyhow::Result<MapData> {
        let is_it = |id: &u32| MapInfo::from_id(*id).is_ok_and(|map| map.name() == name.as_bytes());
        let id = self.maps()?.into_keys().find(is_it).with_context(|| format!("no map {name}"))?;
        Ok(MapData::from_id(id)?)
    }

    /// The entries in the kernel's map of senders, which is the only one that grows.
    pub fn senders(&self) -> anyhow::Result<usize> {
        let senders: HashMap<_, [u8; size_of::<Source>()], u32> =
            Map::HashMap(self.map("SENDERS")?).try_into()?;
        Ok(senders.keys().count())
    }

    /// The UDP ports that are bound in its namespace.
    pub fn ports(&self) -> anyhow::Result<usize> {
        Ok(self.namespace.run("ss -Huan")?.lines().count())
    }

    /// Where it takes SIP over `udp`, `tcp` or `tls`.
    pub fn sip(&self, transport: &str) -> anyhow::Result<SocketAddr> {
        let status = self.get("/v1/status")?;
        let mut listeners = status["sip"]["listeners"].as_array().into_iter().flatten();
        let listener = listeners.find(|own| own["transport"] == transport);
        Ok(serde_json::from_value(listener.context("no such SIP listener")?["address"].clone())?)
    }

    /// Waits until it has no call, leg, SIP session or dialog.
    pub fn await_rest(&self) -> anyhow::Result<()> {
        let mut status = Value::Null;
        let outcome = eventually("every call has ended", || {
            status = self.get("/v1/status")?;
            let counts = ["/calls", "/legs", "/sip/sessions", "/sip/dialogs"];
            Ok(counts.iter().all(|count| status.pointer(count) == Some(&0.into())).then_some(()))
        });
        outcome.with_context(|| format!("{} legs, {}", status["legs"], status["sip"]))
    }

    /// The bytes that it takes in kernel maps, and in memory of its own.
    pub fn memory(&self) -> anyhow::Result<(u64, u64)> {
        Ok((self.maps()?.values().sum(), own_memory(self.pid())?))
    }

    /// What it has logged.
    pub fn log(&self) -> String {
        self.log.lock().map(|log| log.clone()).unwrap_or_default()
    }

    /// Waits until the arbiter has finished what it has been seen to begin. A Floor Granted, for
    /// one, arrives before the Floor Taken that goes with it has left.
    pub fn settle(&self) -> anyhow::Result<()> {
        self.send("GET", "/readyz", "").map(drop)
    }

    /// Lets it settle, and runs `work` while the process is stopped by SIGSTOP.
    pub fn while_stopped<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        self.settle()?;
        kill(self.pid(), Signal::SIGSTOP)?;
        let outcome = eventually("the daemon has stopped", || {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid()))?;
            Ok(stat.contains(") T ").then_some(()))
        })
        .and_then(|()| work());
        kill(self.pid(), Signal::SIGCONT)?;
        outcome
    }

    /// Sends a signal and waits for the process to end.
    pub fn end(&mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        if self.child.try_wait()?.is_none() {
            kill(self.pid(), signal)?;
            kill(self.pid(), Signal::SIGCONT)?;
        }
        eventually("the daemon has ended", || Ok(self.child.try_wait()?))
    }
}

/// The bytes of a process's memory that are resident and not shared with a file.
pub fn own_memory(pid: Pid) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    Ok(1024 * number_after::<u64>(&status, "RssAnon:").context("no RssAnon")?)
}

fn number_after<T: FromStr>(text: &str, key: &str) -> Option<T> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.log().contains("panicked") {
            eprintln!("The gateway panicked:\n{}", self.log());
        }
        _ = self.end(Signal::SIGTERM).or_else(|_| self.end(Signal::SIGKILL));
    }
}
