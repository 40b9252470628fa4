//! Integers and floats, straight between digits and bits so that nothing is rounded on the way.

use std::num::IntErrorKind;

use super::Role;
use crate::escape::excerpt;

/// Keys are big-endian and values little-endian.
fn read_bits(bytes: &[u8], width: usize, role: Role) -> Option<u128> {
    let push = |bits: u128, byte: &u8| bits << 8 | u128::from(*byte);
    (bytes.len() == width).then(|| match role {
        Role::Key => bytes.iter().fold(0, push),
        Role::Value => bytes.iter().rev().fold(0, push),
    })
}

fn write_bits(bits: u128, width: usize, role: Role, out: &mut Vec<u8>) {
    let bytes = &bits.to_le_bytes()[..width];
    match role {
        Role::Key => out.extend(bytes.iter().rev()),
        Role::Value => out.extend(bytes),
    }
}

fn sign_bit(width: usize) -> u128 {
    1 << (8 * width - 1)
}

#[derive(Clone, Copy)]
pub(super) struct Integer {
    pub(super) name: &'static str,
    pub(super) width: usize,
    is_signed: bool,
}

impl Integer {
    pub(super) fn named(name: &str) -> Option<Self> {
        const NAMES: [(&str, &str, usize); 6] = [
            ("u8", "i8", 1),
            ("u16", "i16", 2),
            ("u32", "i32", 4),
            ("u64", "i64", 8),
            ("usize", "isize", 8),
            ("u128", "i128", 16),
        ];
        NAMES.into_iter().find_map(|(unsigned, signed, width)| {
            let name = [unsigned, signed].into_iter().find(|&known| known == name)?;
            Some(Self { name, width, is_signed: name == signed })
        })
    }

    /// How far the least number lies below zero. A key holds its distance from the least.
    fn bias(self) -> u128 {
        if self.is_signed { sign_bit(self.width) } else { 0 }
    }

    /// Turns a distance from the least number into stored bits, and back.
    fn flip(self, bits: u128, role: Role) -> u128 {
        if role == Role::Value { bits ^ self.bias() } else { bits }
    }

    fn spell(self, distance: u128) -> String {
        match distance.checked_sub(self.bias()) {
            Some(number) => number.to_string(),
            None => format!("-{}", self.bias() - distance),
        }
    }

    pub(super) fn show(self, bytes: &[u8], role: Role) -> Option<String> {
        read_bits(bytes, self.width, role).map(|bits| self.spell(self.flip(bits, role)))
    }

    /// `number` is a JSON number.
    pub(super) fn encode(self, number: &str, role: Role, out: &mut Vec<u8>) -> Result<(), String> {
        let greatest = u128::MAX >> (128 - 8 * self.width);
        // Spreadsheets and data frames write 10 as 10.0.
        let whole = match number.split_once('.') {
            Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
            _ => number,
        };
        let distance = match whole.trim_start_matches('-').parse::<u128>() {
            Ok(magnitude) if whole.starts_with('-') => self.bias().checked_sub(magnitude),
            Ok(magnitude) => self.bias().checked_add(magnitude),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => None,
            Err(_) => {
                let (number, name) = (excerpt(number), self.name);
                return Err(format!("{name} takes a whole number in plain digits, not {number}"));
            }
        };
        let distance = distance.filter(|&distance| distance <= greatest).ok_or_else(|| {
            let (least, greatest) = (self.spell(0), self.spell(greatest));
            format!("{} is out of range for {}, {least} to {greatest}", excerpt(number), self.name)
        })?;
        write_bits(self.flip(distance, role), self.width, role, out);
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub(super) enum Float {
    Single,
    Double,
}

impl Float {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Single => "f32",
            Self::Double => "f64",
        }
    }

    pub(super) fn width(self) -> usize {
        match self {
            Self::Single => 4,
            Self::Double => 8,
        }
    }

    /// Any greater magnitude is a NaN.
    fn infinity(self) -> u128 {
        match self {
            Self::Single => f32::INFINITY.to_bits().into(),
            Self::Double => f64::INFINITY.to_bits().into(),
        }
    }

    /// Spelled out because the language does not promise the bits of its own `NAN`.
    fn plain_nan(self) -> u128 {
        match self {
            Self::Single => 0x7fc0_0000,
            Self::Double => 0x7ff8_0000_0000_0000,
        }
    }

    pub(super) fn show(self, bytes: &[u8], role: Role) -> Option<String> {
        let sign = sign_bit(self.width());
        let bits = match read_bits(bytes, self.width(), role)? {
            bits if role == Role::Value => bits,
            bits if bits & sign == 0 => bits ^ (2 * sign - 1),
            bits => bits ^ sign,
        };
        Some(match self {
            _ if bits == self.infinity() => r#""Infinity""#.to_owned(),
            _ if bits == self.infinity() | sign => r#""-Infinity""#.to_owned(),
            _ if bits == self.plain_nan() => r#""NaN""#.to_owned(),
            _ if bits & !sign > self.infinity() => format!(r#""NaN:{bits:#x}""#),
            // `Debug` gives the fewest digits that read back the same, and keeps the sign of zero.
            Self::Single => format!("{:?}", f32::from_bits(bits as u32)),
            Self::Double => format!("{:?}", f64::from_bits(bits as u64)),
        })
    }

    /// The bits nearest to a JSON number, unless that would be infinite or lose every digit.
    pub(super) fn bits_of_number(self, number: &str) -> Result<u128, String> {
        let bits = match self {
            Self::Single => number.parse().map(|float: f32| u128::from(float.to_bits())),
            Self::Double => number.parse().map(|float: f64| u128::from(float.to_bits())),
        };
        let bits = bits.map_err(|error| error.to_string())?;
        let magnitude = bits & !sign_bit(self.width());
        let mut digits = number.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
        let vanished = magnitude == 0 && digits.any(|digit| matches!(digit, b'1'..=b'9'));
        if vanished || magnitude == self.infinity() {
            return Err(format!("{} is out of range for {}", excerpt(number), self.name()));
        }
        Ok(bits)
    }

    /// The bits of one of the values that JSON has no number for.
    pub(super) fn bits_of_word(self, word: &str) -> Option<u128> {
        let sign = sign_bit(self.width());
        match word.to_ascii_lowercase().as_str() {
            "infinity" | "+infinity" | "inf" | "+inf" => Some(self.infinity()),
            "-infinity" | "-inf" => Some(self.infinity() | sign),
            "nan" => Some(self.plain_nan()),
            other => u128::from_str_radix(other.strip_prefix("nan:0x")?, 16)
                .ok()
                .filter(|&bits| bits < 2 * sign && bits & !sign > self.infinity()),
        }
    }

    pub(super) fn encode(self, bits: u128, role: Role, out: &mut Vec<u8>) {
        let sign = sign_bit(self.width());
        let stored = match role {
            Role::Value => bits,
            Role::Key if bits & sign == 0 => bits ^ sign,
            Role::Key => !bits,
        };
        write_bits(stored, self.width(), role, out);
    }
}
