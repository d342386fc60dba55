//! A service whose behaviour each request picks by its path.

use std::sync::{Arc, Mutex};

use nudra_net::{Header, Refusal, Replies, Request, Requests, Response, Service, Ticket, Worker};

use super::pattern;

/// Tickets of `/hold` requests, for the test to complete.
pub type Held = Arc<Mutex<Vec<Ticket>>>;

pub struct Scripted {
    worker: Worker,
    pub held: Held,
    pub batch_sizes: Vec<usize>,
    until_woken: Vec<Ticket>,
}

pub fn ok(body: impl Into<Vec<u8>>) -> Response {
    Response {
        status: 200,
        headers: vec![("content-type", "text/plain".into())],
        body: body.into(),
    }
}

impl Scripted {
    pub fn new(worker: Worker, held: Held) -> Self {
        Self {
            worker,
            held,
            batch_sizes: Vec::new(),
            until_woken: Vec::new(),
        }
    }

    fn answer(&mut self, request: &Request<'_>, replies: &mut Replies<'_>) {
        let path = String::from_utf8_lossy(request.path());
        let (route, number) = path.split_once('=').map_or((&*path, 0), |(route, number)| {
            (route, number.parse().unwrap_or(0))
        });
        let mut send = |body: &[u8]| {
            replies.send(
                request,
                200,
                &[Header::stable("content-type", b"text/plain")],
                body,
            )
        };
        match route {
            "/bytes" => send(&pattern(number)),
            "/echo" => send(request.body()),
            "/worker" => send(self.worker.index().to_string().as_bytes()),
            "/cores" => send(
                rustix::thread::sched_getaffinity(None)
                    .unwrap()
                    .count()
                    .to_string()
                    .as_bytes(),
            ),
            "/origin" => send(
                &[
                    request.authority(),
                    if request.is_tls() { b" tls" } else { b" plain" },
                ]
                .concat(),
            ),
            "/mirror" => {
                let headers = request.headers().map(|(name, value)| Header {
                    name: str::from_utf8(name).unwrap(),
                    value,
                    stable: value.len() % 2 == 0,
                });
                let headers: Vec<_> = headers
                    .filter(|header| header.name.starts_with("x-"))
                    .collect();
                replies.send(request, 200, &headers, request.body());
            }
            "/status" => replies.send(request, number as u16, &[], b"text"),
            "/twice" => {
                send(b"first");
                send(b"second");
                drop(replies.defer(request));
            }
            "/hold" => self.held.lock().unwrap().push(replies.defer(request)),
            "/woken" => {
                self.until_woken.push(replies.defer(request));
                self.worker.wake();
            }
            "/forget" => {}
            "/panic" => panic!("as the request asked"),
            _ => send(request.path()),
        }
    }
}

impl Service for Scripted {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        self.batch_sizes.push(requests.len());
        for request in requests.iter() {
            let (status, limit_bytes) = match request.refusal() {
                None => {
                    self.answer(&request, replies);
                    continue;
                }
                Some(Refusal::BodyTooLarge { limit_bytes }) => (413, limit_bytes),
                Some(Refusal::UriTooLong { limit_bytes }) => (414, limit_bytes),
                Some(Refusal::HeadersTooLarge { limit_bytes }) => (431, limit_bytes),
                Some(Refusal::BuffersFull) => (503, 0),
            };
            replies.send(
                &request,
                status,
                &[],
                format!("limit {limit_bytes}").as_bytes(),
            );
        }
    }

    fn woken(&mut self) {
        self.until_woken
            .drain(..)
            .for_each(|ticket| ticket.complete(ok("woken")));
    }
}
