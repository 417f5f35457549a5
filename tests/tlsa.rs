//! `danestub tlsa`, run as its users run it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

const RFC_CERTIFICATE: &str = include_str!("vectors/rfc6698/cert.pem");
const RFC_DIGEST: &str = "8755cdaa8fe24ef16cc0f2c918063185e433faaf1415664911d9e30a924138c4";

struct Folder(TempDir);

struct Ran {
    code: i32,
    out: String,
    errors: String,
}

impl Folder {
    fn with_certificate(pem: &str) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("cert.pem", pem);
        folder
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.0.path().join(name)).ok()
    }

    fn tlsa(&self, words: &str) -> Ran {
        let output = Command::new(env!("CARGO_BIN_EXE_danestub"))
            .arg("tlsa")
            .args(words.split_whitespace())
            .args(["--name", "DNS.example"])
            .current_dir(&self.0)
            .output()
            .unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
        Ran { code: output.status.code().unwrap(), out, errors }
    }

    fn matches(&self, records: impl AsRef<[u8]>, options: &str) -> Ran {
        self.write("records", records);
        self.tlsa(&format!("match --records records --cert cert.pem {options}"))
    }
}

#[test]
fn generates_the_associations_of_rfc_6698() {
    let folder = Folder::with_certificate(RFC_CERTIFICATE);
    let default = folder.tlsa("generate --cert cert.pem");
    assert_eq!(default.out, format!("_853._tcp.dns.example. IN TLSA 3 1 1 {RFC_DIGEST}\n"));
    for row in include_str!("vectors/rfc6698/tlsa.tsv").lines().skip(1) {
        let [selector, matching, data] = row.split('\t').collect::<Vec<_>>()[..] else { panic!() };
        let options = format!("--port 443 --selector {selector} --matching-type {matching}");
        let ran = folder.tlsa(&format!("generate --cert cert.pem --usage dane-ee {options}"));
        assert_eq!(
            ran.out,
            format!("_443._tcp.dns.example. IN TLSA 3 {selector} {matching} {data}\n")
        );
        assert_eq!(folder.matches(ran.out, "").code, 0);
    }
    assert_eq!(folder.tlsa("generate --cert cert.pem --usage 4").code, 2);
}

#[test]
fn records_read_the_same_in_every_form() {
    let folder = Folder::with_certificate(RFC_CERTIFICATE);
    let (head, tail) = RFC_DIGEST.split_at(56);
    let upper = format!("{head} {tail}").to_uppercase();
    let expected = "match: 3 1 1 8755cdaa8fe24ef1... (DANE-EE) names the key of the server\n";
    for text in [
        format!("3 1 1 {RFC_DIGEST}"),
        format!("\u{feff}# ours\r\n\r\n  03\t01\t01\t{upper} ; new\r\n"),
        format!("DANE-EE SPKI SHA2-256 {RFC_DIGEST}"),
        format!("dane-ee cert sha2-256 {RFC_DIGEST}\n3 1 1 {RFC_DIGEST}"),
        format!("_853._tcp.dns.example tlsa ( 3 1 1 ; key\n {head}\n {tail} )"),
        format!("shared.example.\n3 1 1 {upper}"),
        format!("3 1 1 {upper}\nTLSA 13 4 60 20270101000000 20261201000000 1 example. AAAA"),
        format!("_853._tcp.dns.example. 60 CLASS1 TYPE52 \\# 35 030101 {upper}"),
        format!("example. LOC 52 N 4 E 0m\n_853._tcp.dns.example. TLSA 3 1 1 {upper}"),
        format!(
            ";; ANSWER SECTION:\n_853._tcp.dns.example. 60 IN CNAME a.\na. 60 IN TLSA 3 1 1 {upper}"
        ),
        format!("$ORIGIN example.\ndns A 192.0.2.1\n_853._tcp.dns TYPE52 \\# 35 030101 {upper}"),
    ] {
        let ran = folder.matches(&text, "");
        assert_eq!((ran.code, &*ran.out, &*ran.errors), (0, expected, ""), "{text}");
    }
}

#[test]
fn of_a_whole_zone_only_the_services_own_records_count() {
    let folder = Folder::with_certificate(RFC_CERTIFICATE);
    let zone = format!(
        "$ORIGIN example.\n_853._tcp.dns TLSA 3 0 1 {RFC_DIGEST}\n\
         _443._tcp.dns CNAME web\nweb TLSA 3 1 1 {RFC_DIGEST}\n"
    );
    for (port, code) in [(853, 1), (443, 0), (25, 2)] {
        assert_eq!(folder.matches(&zone, &format!("--port {port}")).code, code);
    }
}

#[test]
fn records_that_clients_would_not_find_are_pointed_out() {
    let folder = Folder::with_certificate(RFC_CERTIFICATE);
    let ran = folder.matches(format!("_443._tcp.dns.example. TLSA 3 1 1 {RFC_DIGEST}"), "");
    assert!(ran.code == 0 && ran.errors.contains("clients look at _853._tcp."), "{}", ran.errors);
}

#[test]
fn no_record_is_made_for_a_ca_that_is_mistaken_for_the_server() {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, "CA");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    let leaf = CertificateParams::new(["dns.example".into()]).unwrap();
    let leaf = leaf.signed_by(&KeyPair::generate().unwrap(), &ca).unwrap().pem();
    let trusted = leaf.replace(" CERTIFICATE", " TRUSTED CERTIFICATE");
    for (bundle, code) in
        [(leaf.clone() + &ca.pem(), 0), (ca.pem() + &leaf, 2), (trusted + &ca.pem(), 2)]
    {
        assert_eq!(Folder::with_certificate(&bundle).tlsa("generate --cert cert.pem").code, code);
    }
}

#[test]
fn bad_records_are_named_with_their_line() {
    let folder = Folder::with_certificate(RFC_CERTIFICATE);
    let stronger = format!("3 1 2 {}\n3 1 1 {RFC_DIGEST}", "00".repeat(64));
    for (text, code, message) in [
        ("\n3 1 1 xyz", 2, "records:2: expected hexadecimal"),
        ("3 1", 2, "records:1: the line ends"),
        ("; nothing", 2, "records: holds no TLSA record"),
        ("3 1 1 00", 1, "records:1: ignored: the digest has 1 bytes instead of 32"),
        (&stronger, 1, "records:2: ignored: the same usage and selector also have a stronger"),
    ] {
        let ran = folder.matches(text, "");
        assert!(ran.code == code && ran.errors.contains(message), "{text}: {}", ran.errors);
    }
    assert_eq!(folder.matches(format!("3 1 1 {RFC_DIGEST}"), "--ca-file missing").code, 2);
}

#[test]
fn trust_anchor_usages_name_the_issuer() {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, "CA");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    let issue = |name: &str| {
        let parameters = CertificateParams::new([name.to_owned()]).unwrap();
        parameters.signed_by(&KeyPair::generate().unwrap(), &ca).unwrap().pem()
    };
    let folder = Folder::with_certificate(&(issue("dns.example") + RFC_CERTIFICATE + &ca.pem()));
    folder.write("ca.pem", ca.pem());
    folder.write("alone.pem", issue("dns.example"));
    folder.write("other.pem", issue("other.example") + &ca.pem());
    for usage in [0, 2] {
        let generate = |file| folder.tlsa(&format!("generate --usage {usage} --cert {file}"));
        let record = generate("cert.pem").out;
        assert_eq!(record, generate("ca.pem").out);
        assert_eq!(generate("alone.pem").code, 2);
        assert!(folder.matches(&record, "--ca-file ca.pem").out.contains("the server's issuer"));
        let early = folder.matches(&record, "--ca-file ca.pem --at 1971-01-01T00:00:00Z");
        assert!(early.code == 1 && early.out.contains("not valid until 1975"), "{}", early.out);
    }
    let doomed = folder.tlsa("generate --usage 2 --cert other.pem");
    assert!(doomed.errors.contains("not valid for dns.example"), "{}", doomed.errors);
}

#[test]
fn a_new_key_is_private_and_replaces_nothing() {
    let folder = Folder(TempDir::new().unwrap());
    let made = folder.tlsa("generate --cert cert.pem --new-key key.pem");
    assert_eq!(folder.matches(&made.out, "").code, 0);
    let mode = fs::metadata(folder.0.path().join("key.pem")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let files = || ["cert.pem", "key.pem", "new.pem", "new.key"].map(|name| folder.read(name));
    let before = files();
    for options in [
        "--cert cert.pem --new-key new.key",
        "--cert new.pem --new-key key.pem",
        "--cert new.pem --new-key new.key --usage 2",
        "--cert no/folder.pem --new-key new.key",
    ] {
        let ran = folder.tlsa(&format!("generate {options}"));
        assert_eq!((ran.code, &*ran.out, files()), (2, "", before.clone()), "{options}");
    }
    assert_eq!(folder.tlsa("generate --cert both.pem --new-key both.pem").code, 0);
    assert!(folder.read("both.pem").unwrap().contains("PRIVATE KEY"));
}

fn der(tag: u8, body: &[u8]) -> Vec<u8> {
    let length = match (body.len() as u16).to_be_bytes() {
        [0, short @ ..0x80] => vec![short],
        [0, low] => vec![0x81, low],
        [high, low] => vec![0x82, high, low],
    };
    [&[tag], &length[..], body].concat()
}

#[test]
fn a_key_that_cannot_shake_hands_is_neither_given_a_record_nor_matched() {
    let oid = |hex: &str| der(6, &data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap());
    let curve = |hex| [oid("2a8648ce3d0201"), oid(hex)].concat();
    let rsa = |bytes| der(0x30, &der(2, &[vec![0], vec![0xff; bytes]].concat()));
    for (algorithm, key, fault) in [
        (curve("2b81040022"), vec![4; 97], None),
        (curve("2b81040022"), vec![2; 49], Some("compressed")),
        (curve("2b81040023"), vec![4; 133], Some("P-521")),
        (curve("2b8104000a"), vec![4; 65], Some("curve")),
        (oid("2b6570"), vec![1; 32], None),
        (oid("2b6571"), vec![1; 57], Some("Ed448")),
        (oid("2a864886f70d010101"), rsa(256), None),
        (oid("2a864886f70d010101"), rsa(128), Some("RSA of 1024 bits")),
        (oid("2a864886f70d01010a"), rsa(256), Some("RSA-PSS")),
    ] {
        // Usage 3 reads nothing but the key, so the other fields are empty.
        let info = der(0x30, &[der(0x30, &algorithm), der(3, &[vec![0], key].concat())].concat());
        let fields = [der(2, &[1]), der(0x30, &[]).repeat(4), info.clone()].concat();
        let folder = Folder(TempDir::new().unwrap());
        folder.write("cert.pem", der(0x30, &der(0x30, &fields)));
        let made = folder.tlsa("generate --cert cert.pem");
        let matched =
            folder.matches(format!("3 1 0 {}", data_encoding::HEXLOWER.encode(&info)), "");
        let Some(fault) = fault else {
            assert_eq!((made.code, matched.code), (0, 0), "{}", made.errors);
            continue;
        };
        assert_eq!((made.code, &*made.out, matched.code), (2, "", 1), "{fault}");
        assert!(made.errors.contains(fault) && matched.out.contains(fault), "{}", made.errors);
    }
}
