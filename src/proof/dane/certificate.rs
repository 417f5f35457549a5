//! The few fields of a certificate (RFC 5280 section 4.1) that webpki keeps to itself.
//!
//! webpki refuses version 1 and unknown critical extensions, which DANE-EE must not mind, so each
//! field is only interpreted when something asks for it.

use std::cell::OnceCell;

use der::asn1::{AnyRef, BitStringRef, GeneralizedTime, OctetStringRef, UtcTime};
use der::{Decode, Reader, SliceReader, Tag, Tagged};
use ring::digest::{Digest, SHA256, SHA512, digest};
use rustls::pki_types::SubjectPublicKeyInfoDer;

use super::parameters::{Matching, Selector};
use crate::values::time::{WallTime, Window};

const VERSION_TAG: u8 = 0xa0;
const EXTENSIONS_TAG: u8 = 0xa3;

const COMMON_NAME: &[u8] = &[0x55, 4, 3];
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 17];
const KEY_USAGE: &[u8] = &[0x55, 0x1d, 15];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 19];
const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 0x1d, 37];
const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];

/// The SubjectPublicKeyInfo of a certificate of any version, whatever else is wrong with it.
pub fn public_key(certificate: &[u8]) -> Option<SubjectPublicKeyInfoDer<'_>> {
    Some(Certificate::parse(certificate)?.key().into())
}

/// When a certificate of any version is valid.
pub fn validity(certificate: &[u8]) -> Option<Window> {
    Certificate::parse(certificate)?.validity()
}

/// A certificate, split into its fields.
pub struct Certificate<'a> {
    pub der: &'a [u8],
    pub selectable: Selectable<'a>,
    /// Names are without their outer tag and length, as webpki has them.
    pub issuer: &'a [u8],
    pub subject: &'a [u8],
    is_version_1: bool,
    validity: &'a [u8],
    after_key: &'a [u8],
}

/// Bits in the first byte of the key usage extension.
#[derive(Clone, Copy)]
pub enum KeyUsage {
    DigitalSignature = 0x80,
    KeyCertSign = 0x04,
}

impl<'a> Certificate<'a> {
    /// `None` unless its key can be read.
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let signed = contents(der)?;
        let mut fields = SliceReader::new(contents(elements(signed).next()?)?).ok()?;
        let is_version_1 = fields.peek_byte() != Some(VERSION_TAG);
        // The version, if any, the serial number and the signature algorithm.
        for _ in 0..if is_version_1 { 2 } else { 3 } {
            fields.tlv_bytes().ok()?;
        }
        let mut next = || fields.tlv_bytes().ok();
        let (issuer, validity, subject) = (contents(next()?)?, next()?, contents(next()?)?);
        let key = next().filter(|key| is_public_key(key))?;
        let after_key = fields.read_slice(fields.remaining_len()).ok()?;
        let selectable = Selectable { certificate: Some(der), ..Selectable::key(key) };
        Some(Self { der, selectable, issuer, subject, is_version_1, validity, after_key })
    }

    /// Its SubjectPublicKeyInfo.
    pub fn key(&self) -> &'a [u8] {
        self.selectable.key
    }

    /// From `notBefore` to `notAfter`.
    pub fn validity(&self) -> Option<Window> {
        let mut times = elements(contents(self.validity)?).map(time);
        Some(Window { from: times.next()??, until: times.next()?? })
    }

    /// How many CAs may stand between this one and a server; `None` if it is no CA.
    pub fn path_length(&self) -> Option<usize> {
        if self.is_version_1 {
            // Old roots have no extensions in which to say what they are.
            return (self.issuer == self.subject).then_some(usize::MAX);
        }
        let mut fields = elements(contents(self.extension(BASIC_CONSTRAINTS)?)?);
        if !bool::from_der(fields.next()?).ok()? {
            return None;
        }
        fields.next().map_or(Some(usize::MAX), |limit| u16::from_der(limit).ok().map(usize::from))
    }

    /// Whether its key usage, if it has one, includes `usage`.
    pub fn allows(&self, usage: KeyUsage) -> bool {
        self.extension(KEY_USAGE).is_none_or(|bits| {
            let first = BitStringRef::from_der(bits).ok().and_then(|bits| bits.raw_bytes().first());
            first.is_some_and(|first| first & usage as u8 != 0)
        })
    }

    /// Whether its extended key usage, if it has one, includes TLS servers.
    pub fn allows_tls_servers(&self) -> bool {
        self.extension(EXTENDED_KEY_USAGE).is_none_or(|purposes| {
            elements(contents(purposes).unwrap_or_default()).any(|id| is_oid(id, SERVER_AUTH))
        })
    }

    /// Whether it has no alternative names, and `host` as its common name.
    pub fn is_named_only_by_subject(&self, host: &str) -> bool {
        let is_host = |attribute: &[u8]| {
            let mut fields = elements(contents(attribute)?);
            fields.next().filter(|id| is_oid(id, COMMON_NAME))?;
            Some(
                AnyRef::from_der(fields.next()?)
                    .ok()?
                    .value()
                    .eq_ignore_ascii_case(host.as_bytes()),
            )
        };
        let sets = elements(self.subject).flat_map(AnyRef::from_der);
        let mut attributes = sets.flat_map(|set| elements(set.value()));
        self.extension(SUBJECT_ALT_NAME).is_none()
            && attributes.any(|each| is_host(each) == Some(true))
    }

    fn extension(&self, id: &[u8]) -> Option<&'a [u8]> {
        let tagged = elements(self.after_key).find(|field| field.starts_with(&[EXTENSIONS_TAG]))?;
        elements(contents(AnyRef::from_der(tagged).ok()?.value())?).find_map(|extension| {
            let mut fields = elements(contents(extension)?);
            fields.next().filter(|found| is_oid(found, id))?;
            Some(OctetStringRef::from_der(fields.last()?).ok()?.as_bytes())
        })
    }
}

/// A certificate or a bare key as TLSA records see it. Each digest is computed at most once.
pub struct Selectable<'a> {
    certificate: Option<&'a [u8]>,
    pub key: &'a [u8],
    digests: [[OnceCell<Digest>; 2]; 2],
}

impl<'a> Selectable<'a> {
    /// A key without a certificate.
    pub fn key(key: &'a [u8]) -> Self {
        Self { certificate: None, key, digests: Default::default() }
    }

    /// The certificate association data (RFC 6698 section 2.1.4).
    pub fn association(&self, selector: Selector, matching: Matching) -> Option<&[u8]> {
        let (selected, [sha256, sha512]) = match selector {
            Selector::Cert => (self.certificate?, &self.digests[0]),
            Selector::Spki => (self.key, &self.digests[1]),
        };
        Some(match matching {
            Matching::Full => selected,
            Matching::Sha256 => sha256.get_or_init(|| digest(&SHA256, selected)).as_ref(),
            Matching::Sha512 => sha512.get_or_init(|| digest(&SHA512, selected)).as_ref(),
        })
    }
}

/// Whether `der` has the shape of a SubjectPublicKeyInfo, of any algorithm.
pub fn is_public_key(der: &[u8]) -> bool {
    let fields = contents(der).and_then(|fields| {
        let algorithm = elements(fields).next()?;
        Some((contents(algorithm)?, BitStringRef::from_der(&fields[algorithm.len()..]).ok()?))
    });
    fields.is_some()
}

/// What is inside the SEQUENCE that `der` is.
pub fn contents(der: &[u8]) -> Option<&[u8]> {
    AnyRef::from_der(der).ok().filter(|any| any.tag() == Tag::Sequence).map(AnyRef::value)
}

/// Each element of `der` with its tag and length, up to the first that is malformed.
pub fn elements(der: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = SliceReader::new(der).ok();
    std::iter::from_fn(move || reader.as_mut()?.tlv_bytes().ok())
}

fn is_oid(der: &[u8], id: &[u8]) -> bool {
    AnyRef::from_der(der).is_ok_and(|any| any.tag() == Tag::ObjectIdentifier && any.value() == id)
}

fn time(der: &[u8]) -> Option<WallTime> {
    let since_1970 = UtcTime::from_der(der)
        .map(|time| time.to_unix_duration())
        .or_else(|_| GeneralizedTime::from_der(der).map(|time| time.to_unix_duration()));
    Some(WallTime::from_unix(0) + since_1970.ok()?)
}
