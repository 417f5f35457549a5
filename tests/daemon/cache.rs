//! The cache, seen from outside.

use crate::harness::*;

#[test]
fn identical_questions_share_one_upstream_query_until_a_flush() {
    let mock = Mock::tls(|asked| vec![Step::Wait(200), Step::Send(asked.marked(1, 60))]);
    let stub = Stub::before(&mock);
    let clients = ["a.test.", "A.test.", "a.TEST."].map(|name| (name, Udp::to(stub.address)));
    clients.iter().for_each(|(name, client)| _ = client.send(&query(name)));
    for (name, client) in &clients {
        assert_eq!(client.receive().queries[0].name().to_ascii(), *name);
    }
    assert_eq!((stub.ask("a.test.").mark(), mock.names().len()), (Some(1), 1));
    assert_eq!(stub.command("flush"), (0, "flushed the cache (entries: 1)\n".into()));
    assert_eq!((stub.ask("a.test.").mark(), mock.names().len()), (Some(1), 2));
}

#[test]
fn a_stale_answer_stands_in_only_while_no_upstream_gives_one() {
    let mut mock = Mock::tls(|asked| vec![Step::Send(asked.marked(1, 1))]);
    let stub = Stub::before(&mock);
    stub.ask("a.test.");
    pause(1100);
    let is_stale = || {
        let reply = stub.ask("a.test.");
        (reply.mark(), reply.answers[0].ttl, reply.extended_error().map(|error| error.0))
            == (Some(1), 30, Some(3))
    };
    mock.rescript(|asked| vec![Step::Send(asked.response(2, 0, &[]))]);
    assert!(is_stale(), "on SERVFAIL");
    assert!(is_stale(), "while that is remembered");
    mock.rescript(|_| Vec::new());
    pause(2100);
    let (was_stale, seconds) = timed(is_stale);
    assert!(was_stale && (1.5..3.0).contains(&seconds), "on silence, after {seconds} s");
    mock.stop();
    assert!(is_stale(), "when it is down");
    mock.rescript(|asked| asked.answer(2));
    mock.start();
    eventually("a fresh answer", || stub.ask("a.test.").mark() == Some(2));
}

#[test]
fn a_popular_name_is_fetched_before_it_expires() {
    let mock = Mock::tls(|asked| vec![Step::Send(asked.marked(1, 4))]);
    let stub = Stub::before(&mock);
    stub.ask("a.test.");
    mock.rescript(|asked| asked.answer(2));
    eventually("the new answer", || stub.ask("a.test.").mark() == Some(2));
    assert_eq!((mock.names().len(), stub.status()["queries"]["forwarded"].as_u64()), (2, Some(1)));
}

#[test]
fn a_failure_is_remembered_briefly_and_for_its_own_question_only() {
    let mock = Mock::tls(|asked| vec![Step::Send(asked.response(2, 0, &[]))]);
    let stub = Stub::before(&mock);
    let replies: Vec<_> = (0..20).map(|_| stub.ask("a.test.")).collect();
    assert!(replies.iter().all(|reply| reply.rcode() == ResponseCode::ServFail));
    assert!(replies.iter().any(|reply| reply.extended_error().is_some_and(|error| error.0 == 13)));
    assert!(mock.names().len() <= 3, "{:?}", mock.names());
    mock.rescript(|asked| asked.answer(1));
    assert_eq!(stub.ask("b.test.").mark(), Some(1));
    eventually("it is asked again", || stub.ask("a.test.").mark() == Some(1));
}

#[test]
fn an_answer_that_comes_too_late_serves_the_retry() {
    let mock = Mock::tls(|asked| vec![Step::Wait(4500), Step::Send(asked.marked(1, 60))]);
    let stub = Stub::before(&mock);
    assert_eq!(stub.ask("a.test.").rcode(), ResponseCode::ServFail);
    let (mark, seconds) = timed(|| stub.ask("a.test.").mark());
    assert!(mark == Some(1) && seconds < 3.0, "{mark:?} after {seconds} s");
    assert_eq!(stub.status()["pending_queries"], 0);
}
