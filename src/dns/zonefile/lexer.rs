//! Splits zone text into entries and words.

use super::error::{Cause, Error};

/// One entry: a line, or several joined by parentheses.
#[derive(Debug, Default)]
pub struct Line<'a> {
    /// Where the entry starts, counted from 1.
    pub number: usize,
    pub indented: bool,
    /// Never empty. Quotes and escapes are still in place.
    pub words: Vec<&'a str>,
    /// The comment on the entry's last line, from its `;`.
    pub comment: &'a str,
}

/// The entries of `text`. A line that starts with `#` is a comment too.
pub fn lines(text: &str) -> Result<Vec<Line<'_>>, Error> {
    let mut entries = Vec::new();
    let mut entry = Line::default();
    let mut depth = 0;
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim_start().starts_with('#') {
            continue;
        }
        if depth == 0 {
            entry.number = number;
            entry.indented = line.starts_with([' ', '\t']);
        }
        entry.comment = split(line, &mut entry.words, &mut depth)
            .map_err(|cause| Error { line: number, cause })?;
        if depth == 0 && !entry.words.is_empty() {
            entries.push(std::mem::take(&mut entry));
        }
    }
    if depth > 0 {
        return Err(Error { line: entry.number, cause: Cause::Unclosed("a parenthesis") });
    }
    Ok(entries)
}

/// Adds the words of one line and returns its comment.
fn split<'a>(
    mut rest: &'a str,
    words: &mut Vec<&'a str>,
    depth: &mut usize,
) -> Result<&'a str, Cause> {
    loop {
        rest = rest.trim_start();
        let mut length = 1;
        match rest.as_bytes().first() {
            None | Some(b';') => return Ok(rest),
            Some(b'(') => *depth += 1,
            Some(b')') if *depth == 0 => return Err(Cause::expected("`(` first", ")")),
            Some(b')') => *depth -= 1,
            Some(_) => {
                length = word_length(rest)?;
                words.push(&rest[..length]);
            }
        }
        rest = &rest[length..];
    }
}

fn word_length(text: &str) -> Result<usize, Cause> {
    let mut quoted = false;
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' => _ = characters.next(),
            '"' if quoted => return Ok(at + 1),
            '"' => quoted = true,
            _ if quoted => {}
            ';' | '(' | ')' => return Ok(at),
            _ if character.is_whitespace() => return Ok(at),
            _ => {}
        }
    }
    if quoted { Err(Cause::Unclosed("a quotation mark")) } else { Ok(text.len()) }
}

/// The bytes that a word stands for, each with whether it was escaped as `\X` or `\DDD`.
pub fn unescape(word: &str) -> Result<Vec<(u8, bool)>, Cause> {
    if word.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Cause::expected("text in UTF-8", word));
    }
    let bad_escape = || Cause::expected("an escape from \\000 to \\255", word);
    let mut bytes = Vec::new();
    let mut rest = word.as_bytes();
    loop {
        let (byte, length) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'0'..=b'9', ..] => {
                let digits = rest.get(1..4).and_then(|digits| str::from_utf8(digits).ok());
                (digits.and_then(|digits| digits.parse().ok()).ok_or_else(bad_escape)?, 4)
            }
            [b'\\'] => return Err(bad_escape()),
            [b'\\', byte, ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        bytes.push((byte, length > 1));
        rest = &rest[length..];
    }
}

/// The bytes of a string, quoted or not.
pub fn string(word: &str) -> Result<Vec<u8>, Cause> {
    let bytes = unescape(word)?.into_iter();
    Ok(bytes.filter(|&byte| byte != (b'"', false)).map(|(byte, _)| byte).collect())
}
