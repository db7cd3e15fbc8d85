//! Somebody else's program, with a folder of its own.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::{Namespace, eventually};

const OUTPUT: &str = "output";

/// A process that is killed, and whose folder is removed, when this is dropped.
#[derive(Debug)]
pub struct Program {
    child: Child,
    folder: TempDir,
}

impl Program {
    /// Writes `files` into a new folder, and starts `command` there.
    pub fn start(command: &mut Command, files: &[(&str, &[u8])]) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        for (name, content) in files {
            std::fs::write(folder.path().join(name), content)?;
        }
        let output = File::create(folder.path().join(OUTPUT))?;
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        command.current_dir(&folder).env("PATH", path).stdin(Stdio::null());
        let child = command.stdout(output.try_clone()?).stderr(output).spawn();
        Ok(Self { child: child.with_context(|| format!("cannot start {command:?}"))?, folder })
    }

    /// The path of a file in its folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// What it has printed.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.file(OUTPUT)).unwrap_or_default()).into_owned()
    }

    /// Waits until `check` gives a value, which it must before the program has ended.
    pub fn until<T>(
        &mut self,
        what: &str,
        mut check: impl FnMut(&Self) -> anyhow::Result<Option<T>>,
    ) -> anyhow::Result<T> {
        let outcome = eventually(what, || {
            let (status, value) = (self.child.try_wait()?, check(self)?);
            ensure!(value.is_some() || status.is_none(), "it ended before {what}");
            Ok(value)
        });
        outcome.with_context(|| self.output())
    }

    /// Waits until it has printed `text`.
    pub fn prints(&mut self, text: &str) -> anyhow::Result<()> {
        self.until(&format!("it printed {text}"), |own| Ok(own.output().find(text).map(drop)))
    }

    /// Waits until it has bound a UDP port.
    pub fn binds(&mut self, host: &Namespace, address: SocketAddr) -> anyhow::Result<()> {
        let query = format!("ss -Huan src {address}");
        self.until(&format!("it bound {address}"), |_| Ok(host.run(&query)?.find(':').map(drop)))
    }

    /// Waits for it to end, which it must with success.
    pub fn succeeds(&mut self) -> anyhow::Result<()> {
        let status = eventually("the program has ended", || Ok(self.child.try_wait()?));
        let status = status.with_context(|| self.output())?;
        ensure!(status.success(), "it ended with {status}:\n{}", self.output());
        Ok(())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
