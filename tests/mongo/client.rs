//! A client of the MongoDB listener that sends exactly the bytes that a test means.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use bson::{Bson, Document, doc};
use nudra_testkit::{PATIENCE, Server};

pub const LISTEN: [&str; 2] = ["--mongo-listen", "127.0.0.1:0"];
pub const OP_MSG: i32 = 2013;

pub struct Mongo<S = TcpStream>(pub S);

pub fn address(server: &Server) -> SocketAddr {
    let logs = server.logs();
    let (_, rest) = logs.rsplit_once("listening on mongodb://").unwrap();
    rest.lines().next().unwrap().parse().unwrap()
}

pub fn message(opcode: i32, flags: i32, rest: &[u8]) -> Vec<u8> {
    let head = [20 + rest.len() as i32, 7, 0, opcode, flags].map(i32::to_le_bytes);
    [head.as_flattened(), rest].concat()
}

pub fn body(command: &Document) -> Vec<u8> {
    [vec![0], command.to_vec().unwrap()].concat()
}

impl Mongo {
    pub fn of(server: &Server) -> Self {
        Self::at(address(server))
    }

    pub fn at(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }
}

impl<S: Read + Write> Mongo<S> {
    pub fn exchange(&mut self, message: &[u8]) -> io::Result<Document> {
        self.0.write_all(message)?;
        let mut head = [[0; 4]; 4];
        self.0.read_exact(head.as_flattened_mut())?;
        let [length, _, response_to, opcode] = head.map(i32::from_le_bytes);
        assert_eq!(response_to, 7);
        let mut rest = vec![0; length as usize - 16];
        self.0.read_exact(&mut rest)?;
        let start = if opcode == OP_MSG { 5 } else { 20 };
        Ok(Document::from_reader(&rest[start..]).unwrap())
    }

    pub fn try_run(&mut self, mut command: Document) -> io::Result<Document> {
        command.entry("$db").or_insert("open5gs".into());
        self.exchange(&message(OP_MSG, 0, &body(&command)))
    }

    #[track_caller]
    pub fn run(&mut self, command: Document) -> Document {
        let reply = self.try_run(command).unwrap();
        let is_ok = reply.get_f64("ok").unwrap() == 1.0 && !reply.contains_key("writeErrors");
        assert!(is_ok, "{reply}");
        reply
    }

    #[track_caller]
    pub fn insert(&mut self, collection: &str, document: &Document) {
        self.run(doc! {"insert": collection, "documents": [document]});
    }

    /// Gives how many subscribers it has changed.
    #[track_caller]
    pub fn update(&mut self, imsi: &str, update: Document) -> i32 {
        let reply = self.run(updating(imsi, update));
        reply.get_i32("nModified").unwrap()
    }

    /// All batches.
    #[track_caller]
    pub fn find(&mut self, collection: &str, filter: Document) -> Vec<Document> {
        let mut reply = self.run(doc! {"find": collection, "filter": filter});
        let mut found = Vec::new();
        loop {
            let cursor = reply.get_document("cursor").unwrap();
            let batch = cursor
                .get_array("firstBatch")
                .or(cursor.get_array("nextBatch"));
            found.extend(batch.unwrap().iter().filter_map(Bson::as_document).cloned());
            match cursor.get_i64("id").unwrap() {
                0 => return found,
                id => reply = self.run(doc! {"getMore": id, "collection": collection}),
            }
        }
    }

    #[track_caller]
    pub fn subscriber(&mut self, imsi: &str) -> Document {
        let mut found = self.find("subscribers", doc! {"imsi": imsi});
        assert_eq!(found.len(), 1);
        found.remove(0)
    }

    #[track_caller]
    pub fn sqn(&mut self, imsi: &str) -> i64 {
        let subscriber = self.subscriber(imsi);
        let security = subscriber.get_document("security").unwrap();
        security.get_i64("sqn").unwrap()
    }
}

pub fn updating(imsi: &str, update: Document) -> Document {
    doc! {"update": "subscribers", "updates": [{"q": {"imsi": imsi}, "u": update}]}
}
