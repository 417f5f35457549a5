//! The wrapping that every format shares, so that any version can tell newer from damaged.

const MAGIC: &[u8; 8] = b"danestub";

/// The last format that this version reads.
const NEWEST_FORMAT: u16 = 2;

/// A stored value whose checksum is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope<'a> {
    pub format: u16,
    /// Grows by one with each change; zero before the first.
    pub generation: u64,
    pub body: &'a [u8],
}

/// Why stored bytes give no state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it fails its checksum")]
    Checksum,
    #[error("its content is malformed")]
    Malformed,
    #[error("it is in format {0}, and this version of danestub reads up to format {NEWEST_FORMAT}")]
    Newer(u16),
}

impl<'a> Envelope<'a> {
    /// The bytes to store.
    pub fn seal(self) -> Vec<u8> {
        let (format, generation) = (self.format.to_be_bytes(), self.generation.to_be_bytes());
        let mut bytes = [MAGIC, &format[..], &generation, self.body].concat();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    /// Checks stored bytes, short of their body.
    pub fn unseal(bytes: &'a [u8]) -> Result<Self, Unreadable> {
        let (checked, checksum) = bytes.split_last_chunk().ok_or(Unreadable::Checksum)?;
        if crc32fast::hash(checked) != u32::from_be_bytes(*checksum) {
            return Err(Unreadable::Checksum);
        }
        let rest = checked.strip_prefix(MAGIC).ok_or(Unreadable::Malformed)?;
        let (format, rest) = rest.split_first_chunk().ok_or(Unreadable::Malformed)?;
        let format = match u16::from_be_bytes(*format) {
            0 => return Err(Unreadable::Malformed),
            known @ ..=NEWEST_FORMAT => known,
            newer => return Err(Unreadable::Newer(newer)),
        };
        let (generation, body) = rest.split_first_chunk().ok_or(Unreadable::Malformed)?;
        Ok(Self { format, generation: u64::from_be_bytes(*generation), body })
    }
}
