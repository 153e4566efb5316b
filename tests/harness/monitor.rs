//! QEMU's machine protocol: commands, and the events that tell how a guest ended.

use super::serial::Serial;
use serde_json::{Value, json};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

pub(super) struct Monitor(Serial);

impl Monitor {
    pub fn new(socket: UnixStream) -> Self {
        let monitor = Self(Serial::new(socket));
        monitor.call("qmp_capabilities", json!({}));
        monitor
    }

    pub fn send(&self, command: &str, arguments: Value) {
        self.0.send(&format!("{}\n", json!({"execute": command, "arguments": arguments})));
    }

    pub fn call(&self, command: &str, arguments: Value) -> Value {
        let (position, started) = (self.0.position(), Instant::now());
        self.send(command, arguments);
        while started.elapsed() < Duration::from_secs(180) {
            for message in self.messages(position) {
                assert!(message.get("error").is_none(), "QEMU refused {command}: {message}");
                if let Some(answer) = message.get("return") {
                    return answer.clone();
                }
            }
            thread::sleep(Duration::from_millis(2));
        }
        panic!("QEMU did not answer {command}");
    }

    /// The data of the first event of this name.
    pub fn event(&self, name: &str) -> Option<Value> {
        self.0.find(0, name)?;
        self.messages(0)
            .iter()
            .find(|message| message["event"] == name)
            .map(|event| event["data"].clone())
    }

    fn messages(&self, position: usize) -> Vec<Value> {
        self.0.since(position).lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }
}
