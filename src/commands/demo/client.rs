//! An ordinary program asking its resolver.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;

use super::{Error, LOOPBACK};
use crate::dns::wire::edns::UDP_SIZE;
use crate::dns::wire::message::{Message, Section, flag};
use crate::dns::wire::question::{Envelope, Question, Variant};

const PATIENCE: Duration = Duration::from_secs(20);

/// What the resolver says.
#[derive(Debug)]
pub enum Reply {
    /// With the AD bit.
    ProvedAddress(Ipv4Addr),
    Address(Ipv4Addr),
    /// With the text of its Extended DNS Error.
    ServerFailure(String),
}

/// Asks for the address of `name`.
pub async fn look_up(resolver: SocketAddr, name: &Name, variant: Variant) -> Result<Reply, Error> {
    let socket = UdpSocket::bind(LOOPBACK).await?;
    socket.connect(resolver).await?;
    let mut query = Vec::new();
    let question = Question::new(name, RecordType::A, variant);
    question.key().write_query(1, Envelope::Plain, &mut query);
    socket.send(&query).await?;
    let mut response = vec![0; UDP_SIZE.into()];
    let received = tokio::time::timeout(PATIENCE, socket.recv(&mut response)).await;
    let length = received.map_err(|_| "the forwarder did not reply")??;

    let message = Message::parse(&response[..length])?;
    let mut answers = message.records().filter(|record| record.section == Section::Answer);
    match (message.rcode(), answers.next()) {
        (ResponseCode::NoError, Some(record)) if record.kind == RecordType::A => {
            let address = <[u8; 4]>::try_from(&response[record.rdata])?.into();
            let is_proved = message.header.has(flag::AUTHENTIC_DATA);
            Ok(if is_proved { Reply::ProvedAddress(address) } else { Reply::Address(address) })
        }
        (ResponseCode::ServFail, None) => {
            let text = message.opt.and_then(|opt| opt.gravest_error()?.get(2..));
            Ok(Reply::ServerFailure(String::from_utf8_lossy(text.unwrap_or_default()).into()))
        }
        (rcode, _) => Err(format!("the forwarder replied \"{rcode}\", with no address").into()),
    }
}
