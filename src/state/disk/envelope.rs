//! The wrapping that every format shares, so that any version can tell newer from damaged.

const MAGIC: &[u8; 8] = b"danestub";
const FORMAT: u16 = 1;

/// A stored value whose checksum is right.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Value {
    /// Grows by one with each change; zero before the first.
    pub generation: u64,
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it fails its checksum")]
    Checksum,
    #[error("its content is malformed")]
    Malformed,
    #[error("it is in format {0}, and this version of danestub reads only format {FORMAT}")]
    Newer(u16),
}

impl Value {
    pub fn seal(&self) -> Vec<u8> {
        let mut bytes =
            [MAGIC, &FORMAT.to_be_bytes()[..], &self.generation.to_be_bytes(), &self.body].concat();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    pub fn unseal(bytes: &[u8]) -> Result<Self, Unreadable> {
        let (checked, checksum) = bytes.split_last_chunk().ok_or(Unreadable::Checksum)?;
        if crc32fast::hash(checked) != u32::from_be_bytes(*checksum) {
            return Err(Unreadable::Checksum);
        }
        let rest = checked.strip_prefix(MAGIC).ok_or(Unreadable::Malformed)?;
        let (format, rest) = rest.split_first_chunk().ok_or(Unreadable::Malformed)?;
        match u16::from_be_bytes(*format) {
            FORMAT => {}
            0 => return Err(Unreadable::Malformed),
            newer => return Err(Unreadable::Newer(newer)),
        }
        let (generation, body) = rest.split_first_chunk().ok_or(Unreadable::Malformed)?;
        Ok(Self { generation: u64::from_be_bytes(*generation), body: body.to_vec() })
    }
}
