//! A report as it waits where anyone may read or change it.
//!
//! Only the names of what went wrong are in clear. The rest, which may hold whatever a hook printed,
//! is encrypted and signed with a key that stays on the system's own storage.

use super::{Record, now};
use crate::report::Report;
use anyhow::{Context, Result, bail, ensure};
use chacha20poly1305::ChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::Read;

/// Of an envelope, and of an entry in the history.
pub const FORMAT: u32 = 1;

const MOST_ITEMS: usize = 256;
const MOST_NAMES_IN_CLEAR: usize = 20;
const LARGEST_RECORD: u64 = 16 << 20;

/// Serves for one boot, so an old report cannot pass for a new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(String);

impl Key {
    pub fn random() -> Result<Self> {
        Ok(Self(to_hex(&random::<32>()?)))
    }

    fn cipher(&self) -> Result<ChaCha20Poly1305> {
        let cipher = from_hex(&self.0).and_then(|key| ChaCha20Poly1305::new_from_slice(&key).ok());
        cipher.context("its key is damaged")
    }
}

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    format: u32,
    pub boot: String,
    /// For a person whose system does not boot. It is not signed, so it is never read back.
    #[serde(skip_deserializing)]
    went_wrong: Vec<String>,
    nonce: String,
    sealed: String,
}

/// Seals as much of `report` as fits in `most_bytes`.
pub fn seal_to_fit(report: &Report, boot: &str, key: &Key, most_bytes: usize) -> Result<Vec<u8>> {
    for most_items in
        std::iter::successors(Some(MOST_ITEMS), |&most| (most > 1).then_some(most / 2))
    {
        let record = Record::new(report, now(), most_items);
        let plain = serde_json::to_vec(&record)?;
        if plain.len() as u64 > LARGEST_RECORD / 2 {
            continue;
        }
        let mut envelope = Envelope::seal(&plain, boot, key)?;
        envelope.went_wrong = record.went_wrong();
        envelope.went_wrong.truncate(MOST_NAMES_IN_CLEAR);
        let bytes = serde_json::to_vec_pretty(&envelope)?;
        if bytes.len() <= most_bytes {
            return Ok(bytes);
        }
    }
    bail!("it does not fit in {most_bytes} bytes")
}

impl Envelope {
    fn seal(plain: &[u8], boot: &str, key: &Key) -> Result<Self> {
        let mut packed = Vec::new();
        DeflateEncoder::new(plain, Compression::default()).read_to_end(&mut packed)?;
        let nonce = random::<12>()?;
        let payload = Payload { msg: &packed, aad: boot.as_bytes() };
        let sealed =
            key.cipher()?.encrypt(&nonce.into(), payload).ok().context("it is too long")?;
        Ok(Self {
            format: FORMAT,
            boot: boot.to_owned(),
            went_wrong: Vec::new(),
            nonce: to_hex(&nonce),
            sealed: to_hex(&sealed),
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        check_format(bytes)?;
        // serde's own words would quote the file.
        serde_json::from_slice(bytes).ok().context("it is not a report")
    }

    pub fn open(&self, key: &Key) -> Result<Record> {
        let cipher = key.cipher()?;
        let decrypt = || {
            let nonce: [u8; 12] = from_hex(&self.nonce)?.try_into().ok()?;
            let payload = Payload { msg: &from_hex(&self.sealed)?, aad: self.boot.as_bytes() };
            cipher.decrypt(&nonce.into(), payload).ok()
        };
        let packed = decrypt().context("it is forged or damaged: its signature is wrong")?;
        let mut plain = Vec::new();
        DeflateDecoder::new(&packed[..]).take(LARGEST_RECORD).read_to_end(&mut plain)?;
        serde_json::from_slice(&plain).ok().context("this release cannot read what it holds")
    }
}

pub fn check_format(bytes: &[u8]) -> Result<()> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let format = match serde_json::from_slice::<Head>(bytes) {
        Ok(head) => head.format,
        Err(error) if error.is_eof() => bail!("it is cut short"),
        Err(_) => bail!("it is not a report"),
    };
    ensure!(format == FORMAT, "it is in format {format}, and this release reads format {FORMAT}");
    Ok(())
}

fn random<const LENGTH: usize>() -> Result<[u8; LENGTH]> {
    let mut bytes = [0; LENGTH];
    let read = File::open("/dev/urandom").and_then(|mut source| source.read_exact(&mut bytes));
    read.context("cannot read /dev/urandom")?;
    Ok(bytes)
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    text.as_bytes()
        .chunks(2)
        .map(|pair| Some(digit(&pair[0])? << 4 | digit(pair.get(1)?)?))
        .collect()
}
