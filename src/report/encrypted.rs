//! A report as it lies in a store, where anyone may read or change it.
//!
//! Only kinds and counts of what went wrong are in clear. The rest, which may hold whatever a hook printed,
//! is encrypted and authenticated (ChaCha20-Poly1305) with a key that stays on the system's own storage.

use super::data::Report;
use super::now;
use super::stored::StoredReport;
use anyhow::{Context, Result, bail, ensure};
use chacha20poly1305::ChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::Read;

/// Of an encrypted report, and of an entry in the history.
pub const FORMAT: u32 = 1;

const MAX_ITEMS: usize = 256;
const MAX_REPORT_BYTES: u64 = 16 << 20;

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
pub struct EncryptedReport {
    format: u32,
    pub boot: String,
    /// For a person whose system does not boot. It is not authenticated, so it is never read back.
    #[serde(skip_deserializing)]
    went_wrong: Vec<String>,
    nonce: String,
    #[serde(rename = "sealed")]
    ciphertext: String,
}

/// Encrypts as much of `report` as fits in `max_bytes`.
pub fn encrypt_to_fit(report: &Report, boot: &str, key: &Key, max_bytes: usize) -> Result<Vec<u8>> {
    for max_items in std::iter::successors(Some(MAX_ITEMS), |&max_items| {
        (max_items > 1).then_some(max_items / 2)
    }) {
        let stored = StoredReport::new(report, now(), max_items);
        let plain = serde_json::to_vec(&stored)?;
        if plain.len() as u64 > MAX_REPORT_BYTES / 2 {
            continue;
        }
        let mut encrypted = EncryptedReport::encrypt(&plain, boot, key)?;
        encrypted.went_wrong = stored.went_wrong_in_outline();
        let bytes = serde_json::to_vec_pretty(&encrypted)?;
        if bytes.len() <= max_bytes {
            return Ok(bytes);
        }
    }
    bail!("it does not fit in {max_bytes} bytes")
}

impl EncryptedReport {
    fn encrypt(plain: &[u8], boot: &str, key: &Key) -> Result<Self> {
        let mut packed = Vec::new();
        DeflateEncoder::new(plain, Compression::default()).read_to_end(&mut packed)?;
        let nonce = random::<12>()?;
        let payload = Payload { msg: &packed, aad: boot.as_bytes() };
        let ciphertext =
            key.cipher()?.encrypt(&nonce.into(), payload).ok().context("it is too long")?;
        Ok(Self {
            format: FORMAT,
            boot: boot.to_owned(),
            went_wrong: Vec::new(),
            nonce: to_hex(&nonce),
            ciphertext: to_hex(&ciphertext),
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        check_format(bytes)?;
        // serde's own words would quote the file.
        serde_json::from_slice(bytes).ok().context("it is not a report")
    }

    pub fn decrypt(&self, key: &Key) -> Result<StoredReport> {
        let cipher = key.cipher()?;
        let decrypt = || {
            let nonce: [u8; 12] = from_hex(&self.nonce)?.try_into().ok()?;
            let payload = Payload { msg: &from_hex(&self.ciphertext)?, aad: self.boot.as_bytes() };
            cipher.decrypt(&nonce.into(), payload).ok()
        };
        let packed = decrypt().context("it is forged or damaged: authentication failed")?;
        let mut plain = Vec::new();
        DeflateDecoder::new(&packed[..]).take(MAX_REPORT_BYTES).read_to_end(&mut plain)?;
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
