//! A bag of records, and its layout in the `dnssec_chain` extension (RFC 9102 section 2.3).

use super::limits::MAX_EXTENSION_BYTES;
use crate::dns::wire::record::{BadRecord, Record};

/// Records of which nothing has been checked, in any order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    records: Vec<Record>,
}

/// Why bytes are not a chain, or a chain does not fit an extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadChain {
    #[error("the extension is too short to hold a lifetime")]
    NoLifetime,
    #[error(transparent)]
    Record(#[from] BadRecord),
    #[error("the chain takes {0} bytes, and an extension holds {MAX_EXTENSION_BYTES}")]
    TooLarge(usize),
}

impl Chain {
    /// Reads bare uncompressed records.
    pub fn from_records(bytes: &[u8]) -> Result<Self, BadChain> {
        Ok(Self { records: Record::parse_all(bytes)? })
    }

    /// Reads extension data, giving the lifetime in hours too.
    ///
    /// The RFC's structure has a length before the records, and its example has none. Two bytes
    /// of a name can equal the length by chance, so a reading must parse to the last byte. If
    /// both do, the wrong one has garbled its first owner, which no signature then shares.
    pub fn from_extension(bytes: &[u8]) -> Result<(u16, Self), BadChain> {
        let (hours, body) = bytes.split_first_chunk().ok_or(BadChain::NoLifetime)?;
        let chain = match body.split_first_chunk() {
            Some((&length, records))
                if usize::from(u16::from_be_bytes(length)) == records.len() =>
            {
                match (Self::from_records(records), Self::from_records(body)) {
                    (Ok(framed), Ok(bare)) if framed.starts_signed() || !bare.starts_signed() => {
                        Ok(framed)
                    }
                    (_, Ok(bare)) => Ok(bare),
                    (framed, Err(_)) => framed,
                }
            }
            _ => Self::from_records(body),
        };
        Ok((u16::from_be_bytes(*hours), chain?))
    }

    /// Whether the first owner recurs, as that of a set and its signature does.
    fn starts_signed(&self) -> bool {
        let Some((first, rest)) = self.records.split_first() else { return false };
        rest.iter().any(|record| record.owner == first.owner)
    }

    /// Extension data, with no length before the records.
    pub fn to_extension(&self, hours: u16) -> Result<Vec<u8>, BadChain> {
        let mut bytes = hours.to_be_bytes().to_vec();
        self.records.iter().for_each(|record| record.encode(&mut bytes));
        if bytes.len() > MAX_EXTENSION_BYTES {
            return Err(BadChain::TooLarge(bytes.len()));
        }
        Ok(bytes)
    }

    /// In the order in which they came.
    pub fn records(&self) -> &[Record] {
        &self.records
    }
}

impl FromIterator<Record> for Chain {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        Self { records: records.into_iter().collect() }
    }
}
