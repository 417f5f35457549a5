//! Many DNS queries at once on one stream, answered in any order (RFC 7766 section 6.2.1.1).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::{io, mem};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot};

use super::limits::{MAX_STRAYS, MAX_UNANSWERED};
use crate::dns::wire::frame::{self, Deframer};
use crate::dns::wire::message::{self, Header, flag};

/// Queries go in through [`Pipeline::ask`] while [`Pipeline::run`] works the stream.
#[derive(Default)]
pub struct Pipeline {
    state: RefCell<State>,
    wake_writer: Notify,
    wake_reader: Notify,
}

#[derive(Default)]
struct State {
    unsent: Vec<u8>,
    /// A query stays here when its asker gives up, since the answer may still come.
    unanswered: BTreeMap<u16, Waiter>,
    last_id: u16,
    closed: bool,
    failure: Option<io::Error>,
}

struct Waiter {
    question: Vec<u8>,
    answer: oneshot::Sender<Vec<u8>>,
}

impl Pipeline {
    /// Sends `query` under an ID of the pipeline's own, which the response still has.
    pub async fn ask(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let answer = self.state.borrow_mut().enqueue(query)?;
        self.wake_writer.notify_one();
        answer.await.map_err(|_| self.state.borrow().why_closed())
    }

    pub fn unanswered(&self) -> usize {
        self.state.borrow().unanswered.len()
    }

    pub fn is_closed(&self) -> bool {
        self.state.borrow().closed
    }

    /// Takes no more queries. [`Pipeline::run`] then ends once the stream stands between two
    /// messages with nothing unanswered.
    pub fn close(&self) {
        self.state.borrow_mut().closed = true;
        self.wake_writer.notify_one();
        self.wake_reader.notify_one();
    }

    /// When the stream fails, so does every query on it.
    pub async fn run<R: AsyncRead + Unpin>(
        &self,
        reader: R,
        writer: impl AsyncWrite + Unpin,
        after_read: impl Fn(&R),
    ) -> io::Result<()> {
        let outcome = tokio::try_join!(self.write(writer), self.read(reader, after_read));
        outcome.map(drop).inspect_err(|error| self.fail(error))
    }

    /// Fails every query, now and later.
    pub fn fail(&self, error: &io::Error) {
        self.state.replace(State { closed: true, failure: Some(copy(error)), ..State::default() });
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            let batch = mem::take(&mut self.state.borrow_mut().unsent);
            if !batch.is_empty() {
                writer.write_all(&batch).await?;
                writer.flush().await?;
            } else if self.is_closed() {
                return Ok(());
            } else {
                self.wake_writer.notified().await;
            }
        }
    }

    async fn read<R: AsyncRead + Unpin>(
        &self,
        mut reader: R,
        after_read: impl Fn(&R),
    ) -> io::Result<()> {
        let (mut deframer, mut strays) = (Deframer::default(), 0);
        while !(self.is_closed() && self.unanswered() == 0 && deframer.is_empty()) {
            tokio::select! {
                () = self.wake_reader.notified() => continue,
                length = reader.read_buf(deframer.space()) => if length? == 0 {
                    return Err(closed());
                },
            }
            after_read(&reader);
            while let Some(response) = deframer.next_message() {
                strays = self.state.borrow_mut().deliver(response).map_or(strays + 1, |()| 0);
                if strays > MAX_STRAYS {
                    let cause = "the server sends messages that answer no query";
                    return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
                }
            }
        }
        Ok(())
    }
}

impl State {
    fn enqueue(&mut self, query: &[u8]) -> io::Result<oneshot::Receiver<Vec<u8>>> {
        if self.closed {
            return Err(self.why_closed());
        }
        if self.unanswered.len() >= MAX_UNANSWERED {
            return Err(io::Error::other("too many queries are unanswered"));
        }
        let question = message::question_of(query).map_err(io::Error::other)?.to_vec();
        self.last_id = self.last_id.wrapping_add(1);
        while self.unanswered.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        frame::write(&mut self.unsent, |out| {
            out.extend_from_slice(&self.last_id.to_be_bytes());
            out.extend_from_slice(&query[2..]);
        });
        let (answer, receiver) = oneshot::channel();
        self.unanswered.insert(self.last_id, Waiter { question, answer });
        Ok(receiver)
    }

    fn why_closed(&self) -> io::Error {
        self.failure.as_ref().map_or_else(closed, copy)
    }

    /// `None` if nobody asked for this.
    fn deliver(&mut self, response: &[u8]) -> Option<()> {
        let header = Header::read(response).ok().filter(|header| header.has(flag::RESPONSE))?;
        let asked = &self.unanswered.get(&header.id)?.question;
        if !header.is_bare_error() && !is_same_question(asked, message::question_of(response).ok()?)
        {
            return None;
        }
        let _ = self.unanswered.remove(&header.id)?.answer.send(response.to_vec());
        Some(())
    }
}

fn is_same_question(one: &[u8], other: &[u8]) -> bool {
    let (name, type_and_class) = one.split_at(one.len() - 4);
    other.strip_suffix(type_and_class).is_some_and(|other| other.eq_ignore_ascii_case(name))
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const QUERY: &[u8] = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x01a\0\0\x01\0\x01";

    fn response(id: u8) -> Vec<u8> {
        [&[0, QUERY.len() as u8, 0, id, 0x80], &QUERY[3..]].concat()
    }

    /// Whether a pipeline, closed with one abandoned query, has ended once `received` has come.
    fn ending(received: &[u8]) -> Option<io::Result<()>> {
        let (pipeline, (near, mut far)) = (Pipeline::default(), tokio::io::duplex(4096));
        assert!(pipeline.ask(QUERY).now_or_never().is_none());
        pipeline.close();
        far.write_all(received).now_or_never().unwrap().unwrap();
        let (reader, writer) = tokio::io::split(near);
        pipeline.run(reader, writer, |_| {}).now_or_never()
    }

    #[test]
    fn it_ends_only_between_messages_with_nothing_unanswered() {
        assert!(ending(&response(1)).unwrap().is_ok());
        assert!(ending(&[]).is_none());
        assert!(ending(&response(2)).is_none());
        assert!(ending(&[response(1), vec![0]].concat()).is_none());
    }

    #[test]
    fn a_stream_of_strays_ends_it() {
        assert!(ending(&response(2).repeat(MAX_STRAYS + 1)).unwrap().is_err());
    }
}
