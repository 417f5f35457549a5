//! Certificates and private keys from files: PEM (RFC 7468) however it was saved, or DER.

use std::path::Path;

use data_encoding::BASE64_NOPAD;
use der::asn1::AnyRef;
use der::{Decode, Reader, SliceReader};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::proof::dane::public_key;
use crate::values::text::{self, FileError};

const DASHES: &str = "-----";
const ENCRYPTED: &str =
    "the key is encrypted; decrypt it with `openssl pkey -in ENCRYPTED -out PLAIN`";

/// Every certificate in the file, in order; at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let bytes = text::read_bytes(path)?;
    if let Some(run) = der_certificates(&bytes) {
        return Ok(run);
    }
    let text = text::decode(&bytes);
    let blocks = blocks(path, &text)?;
    let mut certificates = Vec::new();
    for block in &blocks {
        if block.label == "TRUSTED CERTIFICATE" {
            let cause =
                "this form carries OpenSSL's trust settings; convert it with `openssl x509`";
            return Err(FileError::at_line(path, block.line, cause));
        }
        if !matches!(block.label, "CERTIFICATE" | "X509 CERTIFICATE") {
            continue;
        }
        let der = block.decode(path)?;
        if public_key(&der).is_none() {
            return Err(FileError::at_line(path, block.line, "this certificate is damaged"));
        }
        certificates.push(der.into());
    }
    if certificates.is_empty() {
        return Err(missing(path, "certificate", &blocks));
    }
    Ok(certificates)
}

/// The file's one private key, as PKCS #8, PKCS #1 or SEC 1.
pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    let bytes = text::read_bytes(path)?;
    if let Ok(der) = AnyRef::from_der(&bytes) {
        return der_key(&bytes, der.value()).map_err(|cause| FileError::new(path, cause));
    }
    let text = text::decode(&bytes);
    let blocks = blocks(path, &text)?;
    let mut keys = blocks.iter().filter(|block| block.label.ends_with("PRIVATE KEY"));
    let key = keys.next().ok_or_else(|| missing(path, "private key", &blocks))?;
    if let Some(second) = keys.next() {
        return Err(FileError::at_line(path, second.line, "a second private key; keep only one"));
    }
    let fault = |cause| FileError::at_line(path, key.line, cause);
    if key.label.starts_with("ENCRYPTED") || key.body.contains(",ENCRYPTED") {
        return Err(fault(ENCRYPTED));
    }
    if key.label.starts_with("OPENSSH") {
        return Err(fault("this is an SSH key, not one for TLS"));
    }
    let der = key.decode(path)?;
    let whole = AnyRef::from_der(&der).is_ok();
    let key = PrivateKeyDer::try_from(der).ok().filter(|_| whole);
    key.ok_or_else(|| fault("this private key is damaged"))
}

/// `fields` are the contents of `der`, and tell its kinds apart by how they begin.
fn der_key(der: &[u8], fields: &[u8]) -> Result<PrivateKeyDer<'static>, &'static str> {
    const PKCS12_VERSION: [u8; 3] = [2, 1, 3];
    const SEQUENCE: [u8; 1] = [0x30];
    if public_key(der).is_some() {
        Err("expected a private key, found a certificate")
    } else if fields.starts_with(&PKCS12_VERSION) {
        Err("this is a PKCS #12 bundle; unpack it with `openssl pkcs12 -nodes`")
    } else if fields.starts_with(&SEQUENCE) {
        Err("this key is encrypted, or is a public key; give the plain private key")
    } else {
        PrivateKeyDer::try_from(der.to_vec()).map_err(|_| "this DER is not a private key")
    }
}

fn der_certificates(bytes: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let mut reader = SliceReader::new(bytes).ok()?;
    let mut run = Vec::new();
    while run.is_empty() || !reader.is_finished() {
        let der = reader.tlv_bytes().ok()?;
        public_key(der)?;
        run.push(der.to_vec().into());
    }
    Some(run)
}

/// What stands between `-----BEGIN label-----` and its end.
struct Block<'a> {
    label: &'a str,
    line: usize,
    body: &'a str,
}

/// Text around the blocks is ignored, and so are lines commented out with `#`. Line breaks are
/// not needed, since web forms and `cat` of a file without a last one lose them.
fn blocks<'a>(path: &Path, text: &'a str) -> Result<Vec<Block<'a>>, FileError> {
    let (mut blocks, mut open) = (Vec::new(), None);
    let (mut counted, mut line, mut in_comment) = (0, 1, text.trim_start().starts_with('#'));
    let not_closed = |label: &str, line| {
        let label = text::Escaped(label);
        FileError::at_line(path, line, format_args!("no -----END {label}----- closes this block"))
    };
    for (at, dashes) in text.match_indices(DASHES) {
        let passed = &text[counted..at];
        if let Some((_, start)) = passed.rsplit_once('\n') {
            in_comment = start.trim_start().starts_with('#');
        }
        (counted, line) = (at, line + passed.matches('\n').count());
        let Some((marker, after)) = text[at + dashes.len()..].split_once(DASHES) else { break };
        match (marker.split_once(' ').filter(|_| !in_comment), open) {
            (Some(("BEGIN", label)), None) => open = Some((label, line, text.len() - after.len())),
            (Some(("END", closed)), Some((label, line, start)))
                if closed == label && start <= at =>
            {
                blocks.push(Block { label, line, body: &text[start..at] });
                open = None;
            }
            (Some(("BEGIN" | "END", _)), Some((label, line, _))) => {
                return Err(not_closed(label, line));
            }
            (Some(("END", _)), None) => {
                return Err(FileError::at_line(path, line, "no -----BEGIN line opens this block"));
            }
            _ => {}
        }
    }
    open.map_or(Ok(blocks), |(label, line, _)| Err(not_closed(label, line)))
}

impl Block<'_> {
    fn decode(&self, path: &Path) -> Result<Vec<u8>, FileError> {
        let mut digits = String::new();
        for (text, line) in self.body.lines().zip(self.line..) {
            for digit in text.chars().filter(|digit| !digit.is_whitespace()) {
                if !(digit.is_ascii_alphanumeric() || "+/=".contains(digit)) {
                    let cause = format_args!("{digit:?} does not belong in base64");
                    return Err(FileError::at_line(path, line, cause));
                }
                digits.push(digit);
            }
        }
        BASE64_NOPAD.decode(digits.trim_end_matches('=').as_bytes()).map_err(|_| {
            FileError::at_line(path, self.line, "this block's base64 is damaged or cut short")
        })
    }
}

fn missing(path: &Path, wanted: &str, blocks: &[Block<'_>]) -> FileError {
    match blocks.first() {
        Some(Block { label, line, .. }) => {
            let label = text::Escaped(label);
            FileError::at_line(path, *line, format_args!("expected a {wanted}, found {label}"))
        }
        None => FileError::new(path, format_args!("holds no {wanted}, as PEM or as plain DER")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEM: &str = include_str!("../../../tests/vectors/rfc6698/cert.pem");

    fn load<T>(
        read: fn(&Path) -> Result<T, FileError>,
        bytes: impl AsRef<[u8]>,
    ) -> Result<T, (Option<usize>, String)> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path()).map_err(|error| (error.line, error.cause))
    }

    #[test]
    fn certificates_read_the_same_however_they_were_saved() {
        let one = load(certificates, PEM).unwrap();
        assert_eq!(one[0].len(), 0x458);
        let key = rcgen::KeyPair::generate().unwrap().serialize_pem();
        for saved in [
            format!("subject=CN = Café\n{PEM}---\nServer Temp Key").into_bytes(),
            PEM.replace('\n', " \t\r\n    ").into_bytes(),
            PEM.replace('\n', "").into_bytes(),
            format!("{key}{PEM}").into_bytes(),
            format!("# {}\n{PEM}", PEM.replace('\n', "\n# ")).into_bytes(),
            PEM.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            one[0].to_vec(),
        ] {
            assert_eq!(load(certificates, saved).as_ref(), Ok(&one));
        }
        assert_eq!(load(certificates, PEM.trim().repeat(2)).unwrap().len(), 2);
        assert_eq!(load(certificates, one[0].repeat(2)).unwrap().len(), 2);
    }

    #[test]
    fn a_damaged_block_is_an_error_at_its_line_even_beside_a_good_one() {
        let lines: Vec<_> = PEM.lines().collect();
        let without = |index| [&lines[..index], &lines[index + 1..], &[""]].concat().join("\n");
        let last = lines.len() - 1;
        for (damaged, line, cause) in [
            (without(0), last, "no -----BEGIN"),
            (without(3), 1, "certificate is damaged"),
            (without(last), 1, "no -----END"),
            (PEM.replace(lines[2], "!"), 3, "'!' does not belong"),
        ] {
            for (text, offset) in
                [(damaged.clone() + PEM, 0), (PEM.to_owned() + &damaged, last + 1)]
            {
                let (found_line, found) = load(certificates, text).unwrap_err();
                assert!(found.contains(cause), "{found}");
                assert_eq!(found_line, Some(line + offset), "{found}");
            }
        }
    }

    #[test]
    fn a_key_is_found_beside_a_certificate_and_as_der() {
        let key = rcgen::KeyPair::generate().unwrap();
        let expected = Ok(PrivateKeyDer::Pkcs8(key.serialize_der().into()));
        assert_eq!(load(private_key, PEM.to_owned() + &key.serialize_pem()), expected);
        assert_eq!(load(private_key, key.serialize_der()), expected);
    }

    #[test]
    fn a_key_that_cannot_be_used_says_why() {
        let key = rcgen::KeyPair::generate().unwrap().serialize_pem();
        for (text, cause) in [
            (key.replace("PRIVATE", "ENCRYPTED PRIVATE"), ENCRYPTED),
            (key.replacen('\n', "\nProc-Type: 4,ENCRYPTED\n", 1), ENCRYPTED),
            (key.repeat(2), "a second private key; keep only one"),
            (PEM.into(), "expected a private key, found CERTIFICATE"),
            (String::new(), "holds no private key, as PEM or as plain DER"),
        ] {
            assert_eq!(load(private_key, text).unwrap_err().1, cause);
        }
        for (der, cause) in [
            (&load(certificates, PEM).unwrap()[0][..], "found a certificate"),
            (&[0x30, 5, 2, 1, 3, 0x30, 0], "PKCS #12"),
            (&[0x30, 4, 0x30, 0, 4, 0], "encrypted"),
        ] {
            assert!(load(private_key, der).unwrap_err().1.contains(cause), "{cause}");
        }
    }
}
