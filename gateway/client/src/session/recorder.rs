//! Saving what is heard.

use std::path::{Path, PathBuf};

use anyhow::bail;

use crate::capture::{self, Datagram};
use crate::wav;

#[derive(Default)]
pub struct Recorder {
    captures: Vec<capture::Writer>,
    sounds: Vec<wav::Writer>,
    heard: usize,
    undecoded: usize,
}

fn is_wav(path: &Path) -> anyhow::Result<bool> {
    match path.extension().map(|extension| extension.to_ascii_lowercase()) {
        Some(extension) if extension == "wav" => Ok(true),
        Some(extension) if extension == "pcap" => Ok(false),
        _ => bail!("--save {}: the name must end in .wav or .pcap", path.display()),
    }
}

impl Recorder {
    /// Checks the names without touching the files.
    pub fn check(paths: &[PathBuf]) -> anyhow::Result<()> {
        paths.iter().try_for_each(|path| is_wav(path).map(drop))
    }

    pub fn create(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut recorder = Self::default();
        for path in paths {
            if is_wav(path)? {
                recorder.sounds.push(wav::Writer::create(path)?);
            } else {
                recorder.captures.push(capture::Writer::create(path)?);
            }
        }
        Ok(recorder)
    }

    pub fn voice(&mut self, datagram: &Datagram) -> anyhow::Result<()> {
        self.heard += 1;
        let mut is_decoded = true;
        for sound in &mut self.sounds {
            is_decoded = sound.packet(&datagram.payload)?;
        }
        self.undecoded += usize::from(!is_decoded);
        self.floor(datagram)
    }

    pub fn floor(&mut self, datagram: &Datagram) -> anyhow::Result<()> {
        self.captures.iter_mut().try_for_each(|capture| capture.datagram(datagram))
    }

    pub fn summary(&self) -> String {
        match self.undecoded {
            0 => self.heard.to_string(),
            count => format!(
                "{} ({count} are not G.711, so not in the WAV; a .pcap keeps any codec)",
                self.heard
            ),
        }
    }

    pub fn finish(self) -> anyhow::Result<()> {
        self.sounds.into_iter().try_for_each(wav::Writer::finish)?;
        self.captures.into_iter().try_for_each(capture::Writer::finish)
    }
}
