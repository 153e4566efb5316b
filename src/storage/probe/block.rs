//! Reads the block devices from sysfs.

use crate::fs::sysfs::{attribute, names_in, text_attribute};
use crate::storage::{Device, DeviceKind, DeviceNumber, Encryption, ParityArray};
use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

const BLOCK: &str = "/sys/class/block";

/// Every device but the unused loop and nbd slots.
pub fn devices() -> Vec<Device> {
    let whole: HashSet<OsString> = names_in("/sys/block").collect();
    let has_bcache = Path::new("/sys/fs/bcache").exists();
    let mut numbers = sized_devices();
    let mut found = Vec::new();
    for name in names_in(BLOCK) {
        let is_partition = !whole.contains(&name);
        let Ok(name) = name.into_string() else { continue };
        let directory = Path::new(BLOCK).join(&name);
        let Some((kind, lower)) =
            (if is_partition { partition(&directory) } else { whole_device(&name, &directory) })
        else {
            continue;
        };
        let Some(number) = numbers
            .get(&name)
            .copied()
            .or_else(|| text_attribute(directory.join("dev"))?.parse().ok())
        else {
            continue;
        };
        numbers.insert(name.clone(), number);
        let in_bcache =
            has_bcache && kind != DeviceKind::Bcache && directory.join("bcache").exists();
        found.push((Device { number, name, kind, lower: Vec::new(), in_bcache }, lower));
    }
    let number_of = |name: &OsString| numbers.get(name.to_str()?).copied();
    let mut devices: Vec<Device> = found
        .into_iter()
        .map(|(device, lower)| Device {
            lower: lower.iter().filter_map(number_of).collect(),
            ..device
        })
        .collect();
    devices.sort_unstable_by_key(|device| device.number);
    devices
}

/// One read gives the numbers of all the devices that are not empty.
fn sized_devices() -> HashMap<String, DeviceNumber> {
    let parse_line = |line: &str| {
        let mut fields = line.split_ascii_whitespace();
        let number = DeviceNumber::new(fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        Some((fields.nth(1)?.to_owned(), number))
    };
    fs::read_to_string("/proc/partitions")
        .unwrap_or_default()
        .lines()
        .filter_map(parse_line)
        .collect()
}

fn partition(directory: &Path) -> Option<(DeviceKind, Vec<OsString>)> {
    let disk = fs::read_link(directory).ok()?.parent()?.file_name()?.to_owned();
    Some((DeviceKind::Partition, vec![disk]))
}

fn whole_device(name: &str, directory: &Path) -> Option<(DeviceKind, Vec<OsString>)> {
    let kind = if name.starts_with("dm-") {
        let uuid = text_attribute(directory.join("dm/uuid"))?;
        DeviceKind::Dm {
            name: OsString::from_vec(attribute(directory.join("dm/name"))?),
            encryption: Encryption::by_uuid(&uuid),
            uuid,
            suspended: attribute(directory.join("dm/suspended"))? == b"1",
        }
    } else if name.starts_with("md") {
        // A stopped array lingers for a moment, or for ever if it was made by name.
        attribute(directory.join("md/array_state")).filter(|state| state != b"clear")?;
        DeviceKind::Md {
            container: container(&text_attribute(directory.join("md/metadata_version"))?),
            resyncing: attribute(directory.join("md/sync_action"))
                .is_some_and(|action| !matches!(&action[..], b"idle" | b"frozen" | b"reshape")),
        }
    } else if name.starts_with("loop") {
        return Some((
            DeviceKind::Loop {
                file: OsString::from_vec(attribute(directory.join("loop/backing_file"))?).into(),
            },
            Vec::new(),
        ));
    } else if name.starts_with("nbd") {
        return Some((
            DeviceKind::Nbd { server: process_of(&text_attribute(directory.join("pid"))?) },
            Vec::new(),
        ));
    } else if name.starts_with("bcache") {
        DeviceKind::Bcache
    } else if name.starts_with("drbd") {
        // It links its backing disk (`bd_link_disk_holder` in drbd_nl.c).
        DeviceKind::RemoteDisk
    } else {
        return Some((
            if is_remote(name, directory) { DeviceKind::RemoteDisk } else { DeviceKind::Disk },
            Vec::new(),
        ));
    };
    Some((kind, names_in(directory.join("slaves")).collect()))
}

pub fn parity_array(array: &Device, devices: &[Device]) -> Option<ParityArray> {
    let DeviceKind::Md { container, .. } = &array.kind else { return None };
    let attribute = |name: &str| text_attribute(array.sysfs().join("md").join(name));
    let parity = match attribute("level")?.as_str() {
        "raid4" | "raid5" => 1,
        "raid6" => 2,
        _ => return None,
    };
    // During a reshape it reads `NEW (OLD)`, and does not parse.
    let disks = attribute("raid_disks").and_then(|it| it.parse::<usize>().ok());
    let is_in_sync = |member: &&Device| {
        let state = attribute(&format!("dev-{}/state", member.name));
        state.is_some_and(|state| state.split(',').any(|flag| flag == "in_sync"))
    };
    let members = devices.iter().filter(|it| array.lower.contains(&it.number));
    Some(ParityArray {
        array: array.number,
        needed: disks.filter(|_| container.is_none()).map(|disks| disks.saturating_sub(parity)),
        in_sync: members.filter(is_in_sync).map(|member| member.number).collect(),
    })
}

/// A member of an IMSM or DDF container reads `external:/md127/0`, or `external:-md127/0`.
fn container(metadata_version: &str) -> Option<String> {
    let member = metadata_version.strip_prefix("external:")?.strip_prefix(['/', '-'])?;
    Some(member.split_once('/')?.0.to_owned())
}

fn process_of(thread: &str) -> Option<i32> {
    let status = text_attribute(Path::new("/proc").join(thread).join("status"))?;
    status.lines().find_map(|line| line.strip_prefix("Tgid:"))?.trim().parse().ok()
}

fn is_remote(name: &str, directory: &Path) -> bool {
    if name.starts_with("nvme") {
        let controller = directory.join("device");
        let is_fabric = |directory: &Path| {
            attribute(directory.join("transport"))
                .is_some_and(|it| matches!(&it[..], b"tcp" | b"rdma" | b"fc" | b"loop"))
        };
        return is_fabric(&controller)
            || names_in(&controller).any(|path| is_fabric(&controller.join(path)));
    }
    let over_san = || {
        fs::read_link(directory).is_ok_and(|path| {
            ["/session", "/rport-"].iter().any(|part| path.to_string_lossy().contains(part))
        })
    };
    ["etherd", "rbd"].iter().any(|prefix| name.starts_with(prefix))
        || (name.starts_with("sd") && over_san())
}

#[cfg(test)]
mod tests {
    use super::container;

    #[test]
    fn only_a_member_names_a_container() {
        assert_eq!(container("external:/md127/0").as_deref(), Some("md127"));
        assert_eq!(container("external:-md_imsm/12").as_deref(), Some("md_imsm"));
        for other in ["external:imsm", "1.2", "none", "external:", "external:/"] {
            assert_eq!(container(other), None, "{other}");
        }
    }
}
