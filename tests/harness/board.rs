//! What differs between the processors and firmwares that a guest can have.

use super::machine::accelerator;

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum Board {
    /// x86-64 with a BIOS.
    Pc,
    /// The same with UEFI.
    Uefi,
    /// UEFI with Secure Boot on, trusting OVMF's test key.
    SecureBoot,
    /// QEMU's `virt` with UEFI.
    Arm64,
    /// QEMU's `virt` with a Cortex-A15 and no firmware.
    Armhf,
}

impl Board {
    fn is_x86(self) -> bool {
        !matches!(self, Self::Arm64 | Self::Armhf)
    }

    pub(super) fn qemu(self) -> &'static str {
        match self {
            Self::Arm64 => "qemu-system-aarch64",
            Self::Armhf => "qemu-system-arm",
            _ => "qemu-system-x86_64",
        }
    }

    pub(super) fn console(self) -> &'static str {
        if self.is_x86() { "ttyS0" } else { "ttyAMA0" }
    }

    /// The physical address of the first byte of RAM.
    pub(super) fn ram_start(self) -> u64 {
        if self.is_x86() { 0 } else { 1 << 30 }
    }

    /// With UEFI, the firmware finds a boot loader on vda. Otherwise QEMU loads the kernel.
    pub(super) fn boots_from_disk(self) -> bool {
        self.firmware().is_some()
    }

    /// Its code, and the variables with which each boot starts.
    fn firmware(self) -> Option<[&'static str; 2]> {
        match self {
            Self::Pc | Self::Armhf => None,
            Self::Uefi => Some(["OVMF/OVMF_CODE_4M.fd", "OVMF/OVMF_VARS_4M.fd"]),
            Self::SecureBoot => {
                Some(["OVMF/OVMF_CODE_4M.snakeoil.fd", "OVMF/OVMF_VARS_4M.snakeoil.fd"])
            }
            Self::Arm64 => Some(["AAVMF/AAVMF_CODE.fd", "AAVMF/AAVMF_VARS.fd"]),
        }
    }

    /// For QEMU: the machine, its processor, its firmware, and the agent's port as ttyS1.
    pub(super) fn arguments(self) -> Vec<String> {
        let x86 = |machine| format!("{machine} -accel {} -cpu {}", accelerator(), x86_model());
        let mut line = match self {
            Self::Pc | Self::Uefi => x86("pc"),
            Self::SecureBoot => {
                x86("q35,smm=on -global driver=cfi.pflash01,property=secure,value=on")
            }
            Self::Arm64 => "virt -accel tcg -cpu cortex-a72".to_owned(),
            Self::Armhf => "virt,highmem=off -accel tcg -cpu cortex-a15".to_owned(),
        };
        line += match self.is_x86() {
            true => " -serial chardev:agent",
            false => " -device pci-serial-2x,chardev2=agent",
        };
        if let Some([code, variables]) = self.firmware() {
            line += &format!(" -drive if=pflash,format=raw,readonly=on,file=/usr/share/{code}");
            line +=
                &format!(" -drive if=pflash,format=raw,snapshot=on,file=/usr/share/{variables}");
        }
        format!("-serial chardev:console -machine {line}").split(' ').map(String::from).collect()
    }
}

/// Under QEMU 7.2's emulation a guest's kernel now and then takes a double fault, with garbage in
/// EFLAGS, right after a `cmpxchg16b`. Without the feature it does not use that instruction.
pub(super) fn x86_model() -> &'static str {
    if accelerator() == "kvm" { "host" } else { "Westmere,-cx16" }
}
