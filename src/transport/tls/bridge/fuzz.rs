//! The edits of each side over arbitrary bytes, with the properties that must hold for any.
//!
//! The first byte of the input says how the rest is cut up.

use std::rc::Rc;

use super::client::Client;
use super::message::{self, CERTIFICATE};
use super::records::{self, HelloReader, Plaintext};
use super::server::Server;
use super::session::Greeting;
use crate::transport::tls::limits;

/// Takes the input as a server's plaintext records, and then as its decrypted handshake.
pub fn client(input: &[u8]) {
    let Some((&cut, bytes)) = input.split_first() else { return };
    let mut hellos = HelloReader::new(limits::MAX_SERVER_HELLO);
    hellos.push(bytes);
    while let Ok(Some(plaintext)) = hellos.next() {
        let Plaintext::Hello { message: wire, .. } = plaintext else { continue };
        let mut client = Client::new(853);
        if let Ok(view) = client.view_of_hello(wire.clone()) {
            assert_eq!(client.wire_form(&view).unwrap().unwrap_or(view), wire);
        }
    }

    let edited = |size: usize| {
        let (mut client, mut view) = (Client::new(853), bytes.to_vec());
        view.chunks_mut(size).try_for_each(|fragment| client.decrypted(fragment))?;
        let (mut transcript, mut unread) = (Vec::new(), &view[..]);
        while let Some((seen, rest)) = message::split_first(unread) {
            let swapped = if seen[0] == CERTIFICATE { client.wire_form(seen)? } else { None };
            transcript.extend(swapped.unwrap_or(seen.to_vec()));
            unread = rest;
        }
        assert!(bytes.starts_with(&transcript), "the transcript differs from the wire");
        Ok::<_, super::Fault>((view, client.extension))
    };
    assert_eq!(edited(usize::from(cut) + 1), edited(usize::MAX));
}

/// Takes the input as a client's plaintext records, and then as what rustls writes.
pub fn server(input: &[u8]) {
    let Some((&cut, bytes)) = input.split_first() else { return };
    let mut hellos = HelloReader::new(limits::MAX_CLIENT_HELLO);
    hellos.push(bytes);
    let Ok(Some(greeting)) = Greeting::take(&mut hellos) else { return };
    let start = || Server::new(greeting.request.clone(), Some(Rc::from(bytes)));

    let mut server = start();
    hellos.push(bytes);
    while let Ok(Some(plaintext)) = hellos.next() {
        let Plaintext::Hello { message: wire, .. } = plaintext else { continue };
        if let Ok(view) = server.view_of_hello(wire.clone()) {
            assert_eq!(server.wire_form(&view).unwrap().unwrap_or(view), wire);
        }
    }
    let _ = records::edit_first_message(bytes, |hello| server.wire_form(hello));

    let edited = |size: usize| {
        let (mut server, mut wire) = (start(), bytes.iter().rev().copied().collect::<Vec<_>>());
        wire.chunks_mut(size).try_for_each(|fragment| server.encrypting(fragment)).map(|()| wire)
    };
    assert_eq!(edited(usize::from(cut) + 1), edited(usize::MAX));
}
