//! Reading the files that people supply: within a limit, and however their text was saved.
//!
//! An error that is a `String` names the file.
#![forbid(unsafe_code)]

pub mod secret;
pub mod text;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// A kibibyte.
pub const KIB: u64 = 1 << 10;
/// A mebibyte.
pub const MIB: u64 = 1 << 20;

/// A file's bytes. One of more than `most` is refused unread.
pub fn read(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    match file.metadata()? {
        about if about.is_file() && about.len() > most => {
            let (len, most) = (about.len(), size(most));
            let why = format!("it has {len} bytes, and such a file may have {most} at most");
            Err(io::Error::new(ErrorKind::FileTooLarge, why))
        }
        _ => read_from(file, most),
    }
}

/// The same for a pipe or a device, whose size shows only as it is read.
pub fn read_from(source: impl Read, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(most.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        let why = format!("it has more than the {} that such a file may have", size(most));
        return Err(io::Error::new(ErrorKind::FileTooLarge, why));
    }
    Ok(bytes)
}

fn read_naming(path: &Path, most: u64) -> Result<Vec<u8>, String> {
    read(path, most).map_err(|why| format!("cannot read {}: {why}", path.display()))
}

fn size(bytes: u64) -> String {
    match bytes {
        MIB.. => format!("{} MiB", bytes / MIB),
        _ => format!("{} KiB", bytes / KIB),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_at_the_limit_is_read_and_a_larger_one_is_not() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(KIB).unwrap();
        assert_eq!(read(file.path(), KIB).unwrap().len(), 1024);
        file.as_file().set_len(1 << 36).unwrap();
        assert_eq!(
            read(file.path(), MIB).unwrap_err().to_string(),
            "it has 68719476736 bytes, and such a file may have 1 MiB at most"
        );
    }

    #[test]
    fn an_endless_source_is_given_up() {
        let refusal = read("/dev/zero".as_ref(), 4 * KIB).unwrap_err().to_string();
        assert_eq!(refusal, "it has more than the 4 KiB that such a file may have");
    }
}
