//! IANA's root-anchors.xml (RFC 9718), read as far as DS records and their dates.

use data_encoding::{BASE64, HEXUPPER_PERMISSIVE};
use hickory_proto::rr::Name;
use xmlparser::{ElementEnd, Token, Tokenizer};

use crate::dns::wire::name;
use crate::proof::dnssec::{Ds, Key};
use crate::values::time::{WallTime, Window};

/// The protocol field of every DNSKEY (RFC 4034 section 2.1.2).
const PROTOCOL: u8 = 3;

/// One `KeyDigest` element.
pub struct KeyDigest {
    pub line: usize,
    pub zone: Name,
    pub ds: Ds,
    /// The key that the digest is said to be of.
    pub key: Option<Key>,
    pub dates: Window,
}

/// What is wrong with the file, and where.
pub struct Flaw {
    pub line: usize,
    pub cause: String,
}

/// Whether `text` is meant as XML. No zone file starts like this.
pub fn is_xml(text: &str) -> bool {
    text.trim_start().starts_with('<')
}

/// The `KeyDigest` elements of `text`. Elements and attributes that it does not know are skipped.
pub fn key_digests(text: &str) -> Result<Vec<KeyDigest>, Flaw> {
    let elements = elements(text)?;
    let Some(top) = elements.first().filter(|top| top.name == "TrustAnchor") else {
        let cause = "this is not root-anchors.xml, whose first element is <TrustAnchor>".into();
        return Err(Flaw { line: elements.first().map_or(1, |top| top.line), cause });
    };
    let zone = top.field(&elements, "Zone", |text| match text {
        "." => Some(Name::root()),
        _ => name::parse(text).ok(),
    })?;
    let digests = top.children(&elements, "KeyDigest");
    digests.map(|digest| key_digest(digest, &elements, &zone)).collect()
}

fn key_digest(digest: &Element, all: &[Element], zone: &Name) -> Result<KeyDigest, Flaw> {
    let byte = |name| digest.field(all, name, |text| text.parse::<u8>().ok());
    let short = |name| digest.field(all, name, |text| text.parse().ok().map(u16::to_be_bytes));
    let algorithm = byte("Algorithm")?;
    let hash =
        digest.field(all, "Digest", |hex| HEXUPPER_PERMISSIVE.decode(hex.as_bytes()).ok())?;
    let ds = [&short("KeyTag")?[..], &[algorithm, byte("DigestType")?], &hash].concat();
    let mut key = None;
    if digest.children(all, "PublicKey").next().is_some() {
        let public = digest.field(all, "PublicKey", |text| BASE64.decode(text.as_bytes()).ok())?;
        key = Key::from_rdata(&[&short("Flags")?[..], &[PROTOCOL, algorithm], &public].concat());
    }
    let from = digest.date("validFrom")?.ok_or_else(|| digest.flaw("has no validFrom"))?;
    Ok(KeyDigest {
        line: digest.line,
        zone: zone.clone(),
        ds: Ds::from_rdata(&ds).ok_or_else(|| digest.flaw("is no DS record"))?,
        key,
        dates: Window { from, until: digest.date("validUntil")?.unwrap_or(WallTime::MAX) },
    })
}

/// An element in the list of all of them, which is in the order of their opening tags.
#[derive(Default)]
struct Element<'a> {
    name: &'a str,
    line: usize,
    attributes: Vec<(&'a str, &'a str)>,
    /// Without white space, which no value here has any use for.
    text: String,
    /// Their places in the list.
    children: Vec<usize>,
}

impl Element<'_> {
    fn children<'a>(
        &'a self,
        all: &'a [Element<'a>],
        name: &'a str,
    ) -> impl Iterator<Item = &'a Element<'a>> {
        self.children.iter().map(|&place| &all[place]).filter(move |child| child.name == name)
    }

    /// The value of the one child called `name`.
    fn field<T>(
        &self,
        all: &[Element],
        name: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Flaw> {
        let mut found = self.children(all, name);
        match (found.next(), found.next()) {
            (Some(child), None) => (parse(&child.text).filter(|_| !child.text.is_empty()))
                .ok_or_else(|| child.flaw("holds no valid value")),
            (None, _) => Err(self.flaw(&format!("has no <{name}>"))),
            (_, Some(second)) => Err(second.flaw("is given twice")),
        }
    }

    /// XML Schema lets a time go without a zone, which is then taken as UTC.
    fn date(&self, name: &str) -> Result<Option<WallTime>, Flaw> {
        let Some((_, text)) = self.attributes.iter().find(|(key, _)| *key == name) else {
            return Ok(None);
        };
        let text = text.trim();
        let date = text.parse().or_else(|why| format!("{text}Z").parse().map_err(|_| why));
        date.map(Some).map_err(|why| self.flaw(&format!("has a {name} that is {why}")))
    }

    fn flaw(&self, what: &str) -> Flaw {
        Flaw { line: self.line, cause: format!("<{}> {what}", self.name) }
    }
}

fn elements(text: &str) -> Result<Vec<Element<'_>>, Flaw> {
    let (mut all, mut open) = (Vec::<Element>::new(), Vec::<usize>::new());
    // XML allows nothing before its declaration, but pasted text often has an empty line there.
    let start = text.len() - text.trim_start().len();
    let (mut counted, mut line) = (0, 1);
    for token in Tokenizer::from(&text[start..]) {
        let token = token.map_err(|error| Flaw {
            line: text[..start].matches('\n').count() + error.pos().row as usize,
            cause: "this is not well-formed XML".into(),
        })?;
        let at = start + token.span().start();
        line += text[counted..at].matches('\n').count();
        counted = at;
        let place = all.len();
        match (token, open.last().map(|&inner| &mut all[inner])) {
            (Token::ElementStart { local, .. }, parent) => {
                parent.into_iter().for_each(|parent| parent.children.push(place));
                open.push(place);
                all.push(Element { name: local.as_str(), line, ..Element::default() });
            }
            (Token::Attribute { local, value, .. }, Some(element)) => {
                element.attributes.push((local.as_str(), value.as_str()));
            }
            (Token::Text { text } | Token::Cdata { text, .. }, Some(element)) => {
                element.text.extend(text.split_whitespace());
            }
            (Token::ElementEnd { end: ElementEnd::Close(_, name), .. }, Some(element))
                if name != element.name =>
            {
                return Err(element.flaw(&format!("is closed by </{name}>")));
            }
            (Token::ElementEnd { end: ElementEnd::Close(..) | ElementEnd::Empty, .. }, _) => {
                open.pop();
            }
            _ => {}
        }
    }
    match open.last() {
        Some(&unclosed) => Err(all[unclosed].flaw("is never closed; is the file cut short?")),
        None => Ok(all),
    }
}
