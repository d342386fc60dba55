//! The input is a request target. Unless it starts with `/`, its first line picks a resource, and
//! the others fill that resource's variables and then its query parameters.

use nudra::base::contract::{Method, Route, contract};
use nudra::base::message::{Incoming, Origin, uri};
use nudra::base::node::{Caller, Work};
use nudra::interfaces::admission::Gate;
use nudra::interfaces::sbi::dispatch;

use super::{DEPTH_MAX, assert_normalized, node, split_line};

/// A route has one meaning however it is escaped, parameters are well-formed JSON of their types,
/// and no GET ends in a 500.
pub fn uris(input: &[u8]) {
    let target = match input {
        [b'/', ..] => input.trim_ascii_end().to_vec(),
        _ => fill_template(input).into_bytes(),
    };
    check_answer(&target);
    let Ok(target) = str::from_utf8(&target) else {
        return;
    };
    let (path, query) = uri::split_query(target);
    let Ok(route) = contract().route(path) else {
        return;
    };
    check_route(&route);
    for operation in &route.resource.operations {
        let Ok(parsed) = operation.parse_query(query, DEPTH_MAX) else {
            continue;
        };
        for parameter in &operation.query {
            match parsed.get(parameter.name) {
                // A list given without its brackets is one level deeper.
                Some(value) => assert_normalized(value.text(), DEPTH_MAX + 1),
                None => assert!(!parameter.required, "{} is missing", parameter.name),
            }
        }
    }
}

fn fill_template(input: &[u8]) -> String {
    let (choice, values) = split_line(input);
    let resources = contract().resources();
    let resource =
        &resources[choice.iter().map(|&byte| usize::from(byte)).sum::<usize>() % resources.len()];
    let values = String::from_utf8_lossy(values);
    let mut values = values.split('\n');
    let mut target = resource.api.root().to_owned() + &resource.template;
    for variable in &resource.variables {
        let name = format!("{{{}}}", variable.name);
        target = target.replace(&name, values.next().unwrap_or("imsi-001010000000001"));
    }
    let parameters = resource
        .operation(Method::Get)
        .into_iter()
        .flat_map(|get| &get.query);
    let pairs = parameters
        .zip(values)
        .map(|(parameter, value)| format!("{}={value}", parameter.name));
    format!("{target}?{}", Vec::from_iter(pairs).join("&"))
}

fn check_route(route: &Route<'_>) {
    let mut path = route.resource.api.root().to_owned() + &route.resource.template;
    for (i, variable) in route.resource.variables.iter().enumerate() {
        let escaped = uri::encode_segment(&route.variables[i]);
        path = path.replace(&format!("{{{}}}", variable.name), &escaped);
        if let Ok(json) = route.variable_json(i) {
            assert_normalized(&json, DEPTH_MAX);
        }
    }
    let again = contract().route(&path).unwrap();
    assert_eq!(again.resource.index, route.resource.index, "{path}");
    assert_eq!(again.variables, route.variables);
}

fn check_answer(target: &[u8]) {
    let request = Incoming {
        origin: Origin::Sbi,
        peer: nudra_net::Peer::UNKNOWN,
        method: "GET",
        target,
        authority: "localhost".as_ref(),
        is_tls: false,
        headers: Default::default(),
        body: &[],
        unread_writes: 0,
    };
    let reader = node().data.reader();
    let status = match dispatch(
        node(),
        (request.origin == Origin::Sbi).then_some(&Gate::default()),
        &request,
        &reader,
    )
    .1
    {
        Work::Done(answer) => answer.status,
        Work::Pending(pending) => {
            let (sender, receiver) = std::sync::mpsc::channel();
            pending.start(node(), Caller::unlimited(), move |outcome| {
                let status =
                    outcome.map_or_else(|problem| problem.status(), |answer| answer.status);
                sender.send(status).unwrap();
            });
            receiver.recv().unwrap()
        }
    };
    assert_ne!(status, 500, "{}", String::from_utf8_lossy(target));
}
