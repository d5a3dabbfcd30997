//! Compares all the data of two servers.

use super::{leeway, request::Request};
use crate::harness::Value;

/// Runs a request on both servers.
pub type Ask<'a> = dyn FnMut(&Request) -> [Value; 2] + 'a;

/// A request whose replies differ.
pub struct Difference {
    pub request: Request,
    pub replies: [Value; 2],
}

pub fn compare(request: &Request, replies: [Value; 2]) -> Result<Value, Box<Difference>> {
    if !leeway::agree(request, &replies[0], &replies[1]) {
        return Err(Box::new(Difference { request: request.clone(), replies }));
    }
    let [ours, _] = replies;
    Ok(ours)
}

/// Database 0 is selected afterwards.
pub fn compare_all(ask: &mut Ask) -> Result<(), Box<Difference>> {
    let same = |ask: &mut Ask, request: Request| compare(&request, ask(&request));
    for db in ["1", "0"] {
        same(ask, Request::of("select").and([db]))?;
        for key in same(ask, Request::of("keys *"))?.items().iter().map(Value::bytes) {
            let about = |command, rest: &[&str]| Request::of(command).and([key]).and(rest.iter().copied());
            same(ask, about("pexpiretime", &[]))?;
            let request = match &*same(ask, about("type", &[]))?.to_string() {
                "string" => about("get", &[]),
                "list" => about("lrange", &["0", "-1"]),
                "set" => about("smembers", &[]),
                "zset" => about("zrange", &["0", "-1", "withscores"]),
                "array" => {
                    same(ask, about("arnext", &[]))?;
                    about("arscan", &["0", "18446744073709551614"])
                }
                "stream" => about("xinfo stream", &["full", "count", "0"]),
                _ => {
                    let names = same(ask, about("hkeys", &[]))?;
                    let count = names.items().len().to_string();
                    same(ask, about("hpexpiretime", &["fields", &count]).and(names.items().iter().map(Value::bytes)))?;
                    about("hgetall", &[])
                }
            };
            same(ask, request)?;
        }
    }
    Ok(())
}
