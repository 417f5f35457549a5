//! As much of the handshake's syntax as the bridge needs (RFC 8446 section 4).

use super::Fault;

pub const CLIENT_HELLO: u8 = 1;
pub const SERVER_HELLO: u8 = 2;
pub const ENCRYPTED_EXTENSIONS: u8 = 8;
pub const CERTIFICATE: u8 = 11;
pub const CERTIFICATE_REQUEST: u8 = 13;
pub const FINISHED: u8 = 20;

pub const SERVER_NAME: u16 = 0;
pub const STATUS_REQUEST: u16 = 5;
pub const CLIENT_CERTIFICATE_TYPE: u16 = 19;
pub const SERVER_CERTIFICATE_TYPE: u16 = 20;
pub const COMPRESS_CERTIFICATE: u16 = 27;
pub const SUPPORTED_VERSIONS: u16 = 43;
pub const KEY_SHARE: u16 = 51;
pub const DNSSEC_CHAIN: u16 = 59;

/// A message starts with its type and a 24-bit length.
pub const HEADER: usize = 4;

/// The length of the body that a message announces, once its header is there.
pub fn body_length(prefix: &[u8]) -> Option<usize> {
    Reader(prefix.get(1..)?).number(3)
}

/// Splits off the first message, if it is whole.
pub fn split_first(messages: &[u8]) -> Option<(&[u8], &[u8])> {
    messages.split_at_checked(HEADER + body_length(messages)?)
}

/// Reads the presentation language of RFC 8446 section 3; `None` where the bytes run out.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next `length` bytes.
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    /// A big-endian number of `width` bytes.
    pub fn number(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().fold(0, |high, &low| high << 8 | usize::from(low)))
    }

    /// Bytes after a length of `width` bytes.
    pub fn vector(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.number(width)?;
        self.take(length)
    }

    /// A block of extensions, after its length.
    pub fn extensions(&mut self) -> Option<Extensions<'a>> {
        let (mut block, mut list) = (Reader(self.vector(2)?), Vec::new());
        while !block.0.is_empty() {
            list.push((block.number(2)? as u16, block.vector(2)?));
        }
        Some(Extensions(list))
    }
}

/// Types and data, in the order sent.
#[derive(Default)]
pub struct Extensions<'a>(pub Vec<(u16, &'a [u8])>);

impl<'a> Extensions<'a> {
    /// The data of the extension of this type. Two of them are a fault.
    pub fn get(&self, kind: u16) -> Result<Option<&'a [u8]>, Fault> {
        let mut found = self.0.iter().filter(|extension| extension.0 == kind);
        match (found.next(), found.next()) {
            (first, None) => Ok(first.map(|extension| extension.1)),
            _ => Err(Fault::Duplicate(kind)),
        }
    }

    /// Takes out every extension of this type.
    pub fn remove(&mut self, kind: u16) {
        self.0.retain(|extension| extension.0 != kind);
    }

    /// Puts `new` in the place of the extension of type `old`; `None` if there is none.
    pub fn replace(&mut self, old: u16, new: (u16, &'a [u8])) -> Option<()> {
        self.0.iter_mut().find(|extension| extension.0 == old).map(|slot| *slot = new)
    }
}

/// A ClientHello, ServerHello or HelloRetryRequest.
pub struct Hello<'a> {
    /// The header and every field before the extensions.
    head: &'a [u8],
    pub extensions: Extensions<'a>,
}

impl<'a> Hello<'a> {
    /// Reads a whole message, which must be of type `kind`.
    pub fn parse(kind: u8, message: &'a [u8]) -> Result<Self, Fault> {
        let parse = || {
            let mut reader = Reader(message);
            reader.take(HEADER + 2 + 32)?; // version and random
            reader.vector(1)?; // session ID
            if kind == CLIENT_HELLO {
                reader.vector(2)?; // cipher suites
                reader.vector(1)?; // compression methods
            } else {
                reader.take(2 + 1)?; // one of each
            }
            let head = &message[..message.len() - reader.0.len()];
            let extensions =
                if reader.0.is_empty() { Extensions::default() } else { reader.extensions()? };
            (message[0] == kind && reader.0.is_empty()).then_some(Self { head, extensions })
        };
        parse().ok_or(Fault::Malformed("hello"))
    }

    /// The message with its extensions as they stand, and its lengths to match.
    pub fn encode(&self) -> Result<Vec<u8>, Fault> {
        let length = self.extensions.0.iter().map(|(_, data)| 4 + data.len()).sum::<usize>();
        let length = u16::try_from(length).map_err(|_| Fault::TooLong)?;
        let mut message = [self.head, &length.to_be_bytes()].concat();
        for (kind, data) in &self.extensions.0 {
            message.extend(kind.to_be_bytes());
            message.extend((data.len() as u16).to_be_bytes());
            message.extend_from_slice(data);
        }
        let body = (message.len() - HEADER) as u32;
        message[1..HEADER].copy_from_slice(&body.to_be_bytes()[1..]);
        Ok(message)
    }
}

/// The extensions of each entry of a TLS 1.3 Certificate.
pub fn certificate_entries(message: &[u8]) -> Option<Vec<Extensions<'_>>> {
    let mut body = Reader(message.get(HEADER..)?);
    body.vector(1)?; // request context
    let (mut list, mut entries) = (Reader(body.vector(3)?), Vec::new());
    while !list.0.is_empty() {
        list.vector(3)?; // the certificate
        entries.push(list.extensions()?);
    }
    // `first_entry_extension` would take bytes after an empty list for an entry.
    body.0.is_empty().then_some(entries)
}

/// Where the first extension of a TLS 1.3 Certificate's first entry starts, as soon as `prefix`
/// shows that there is one.
pub fn first_entry_extension(prefix: &[u8]) -> Option<usize> {
    let mut reader = Reader(prefix);
    (reader.take(HEADER)?[0] == CERTIFICATE).then_some(())?;
    reader.vector(1)?; // request context
    reader.number(3)?; // length of the list
    reader.vector(3)?; // the certificate
    (reader.number(2)? > 0).then_some(prefix.len() - reader.0.len())
}
