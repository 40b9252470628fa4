//! What records say. The log and checkpoints are made of the same entries.

use super::format::{self, RECORD_HEADER_BYTES};
use crate::txn::{MAX_KEY_BYTES, MAX_VALUE_BYTES, TableId};

const ROWS: u8 = 1;
const CREATE_TABLE: u8 = 2;
const DROP_TABLE: u8 = 3;
const MARK: u8 = 4;
const END: u8 = 5;
pub(super) const MANIFEST: u8 = 6;
const PREPARE: u8 = 7;
const DECISION: u8 = 8;
/// No table has this id, so it can end a list of rows.
const NO_TABLE: u8 = 0;

/// The most that a row takes besides its key and value.
const ROW_OVERHEAD: usize = 3 * 10;
/// A buffer larger than this is not kept for the next transaction.
const KEPT_BYTES: usize = 64 << 10;

/// Why a payload whose checksum is right still makes no sense.
pub(crate) type Malformed = &'static str;

/// The payload of a record.
#[derive(Clone, Copy)]
pub(crate) enum Entry<'a> {
    /// All the writes of one commit, or some rows of a checkpoint.
    Rows(Rows<'a>),
    CreateTable {
        id: TableId,
        name: &'a str,
        key_type: &'a str,
        value_type: &'a str,
    },
    DropTable(TableId),
    /// Each of `reads` is a range: from its key up to its value, or to the end.
    Prepare {
        id: &'a str,
        reads: Rows<'a>,
        rows: Rows<'a>,
    },
    /// Ends a prepared transaction. It has no rows if that was rolled back.
    Decision {
        id: &'a str,
        rows: Rows<'a>,
    },
    /// Says nothing but what its header does: how much of the log has been synced.
    Mark,
    /// The last record of a file.
    End,
}

/// A row's table, its key, and its value unless it is removed.
pub(crate) type Row<'a> = (TableId, &'a [u8], Option<&'a [u8]>);

/// Encoded rows.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a>(Fields<'a>);

/// Reads a payload from the front.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

const CUT_SHORT: Malformed = "a record ends within a field";

impl<'a> Fields<'a> {
    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(CUT_SHORT)
    }

    /// Seven bits to a byte, the lowest first.
    #[inline]
    pub(super) fn number(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err("a number is too long")
    }

    #[inline]
    fn bytes(&mut self, length: u64, limit: usize) -> Result<&'a [u8], Malformed> {
        if length > limit as u64 {
            return Err("a key, value or name is over its limit");
        }
        self.0.split_off(..length as usize).ok_or(CUT_SHORT)
    }

    fn text(&mut self) -> Result<&'a str, Malformed> {
        let length = self.number()?;
        str::from_utf8(self.bytes(length, MAX_KEY_BYTES)?).map_err(|_| "a name is not UTF-8")
    }

    #[inline]
    fn row(&mut self) -> Result<Row<'a>, Malformed> {
        let (table, key_length, value_length) = (self.number()?, self.number()?, self.number()?);
        let key = self.bytes(key_length, MAX_KEY_BYTES)?;
        let value = value_length.checked_sub(1).map(|length| self.bytes(length, MAX_VALUE_BYTES));
        Ok((TableId(table), key, value.transpose()?))
    }

    /// Rows up to the end, or to a table id of zero.
    fn rows(&mut self) -> Result<Rows<'a>, Malformed> {
        let start = self.0;
        while self.0.first().is_some_and(|&table| table != NO_TABLE) {
            self.row()?;
        }
        Ok(Rows(Fields(&start[..start.len() - self.0.len()])))
    }

    pub(super) fn finish<T>(self, parsed: T) -> Result<T, Malformed> {
        if self.0.is_empty() { Ok(parsed) } else { Err("a record is longer than its contents") }
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    #[inline]
    fn next(&mut self) -> Option<Row<'a>> {
        self.0.row().ok()
    }
}

impl<'a> Entry<'a> {
    /// Checks the whole payload, so that none of a malformed one is applied.
    pub(super) fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(payload);
        let entry = match fields.byte()? {
            ROWS => Self::Rows(fields.rows()?),
            PREPARE => Self::Prepare {
                id: fields.text()?,
                reads: fields.rows()?,
                rows: fields.byte().and_then(|_| fields.rows())?,
            },
            DECISION => Self::Decision { id: fields.text()?, rows: fields.rows()? },
            CREATE_TABLE => Self::CreateTable {
                id: TableId(fields.number()?),
                name: fields.text()?,
                key_type: fields.text()?,
                value_type: fields.text()?,
            },
            DROP_TABLE => Self::DropTable(TableId(fields.number()?)),
            MARK => Self::Mark,
            END => Self::End,
            _ => return Err("a record is of an unknown kind"),
        };
        fields.finish(entry)
    }

    pub(crate) fn encode(&self) -> Payload {
        let mut payload = Payload::default();
        match *self {
            Self::Rows(Rows(Fields(rows))) => payload.start(ROWS).0.extend_from_slice(rows),
            Self::CreateTable { id, name, key_type, value_type } => {
                payload.start(CREATE_TABLE).number(id.0);
                payload.text(name).text(key_type).text(value_type);
            }
            Self::Prepare { id, reads: Rows(Fields(reads)), rows: Rows(Fields(rows)) } => {
                payload.start_prepare(id);
                payload.0.extend_from_slice(&[reads, &[NO_TABLE], rows].concat());
            }
            Self::Decision { id, rows: Rows(Fields(rows)) } => {
                payload.start_decision(id);
                payload.0.extend_from_slice(rows);
            }
            Self::DropTable(id) => _ = payload.start(DROP_TABLE).number(id.0),
            Self::Mark => _ = payload.start(MARK),
            Self::End => _ = payload.start(END),
        }
        payload.close();
        payload
    }
}

/// A record being put together, with room for its header in front.
#[derive(Clone, Default)]
pub(crate) struct Payload(pub(super) Vec<u8>);

impl Payload {
    /// The size of a record that has only a kind.
    pub(super) const SMALLEST: u64 = (RECORD_HEADER_BYTES + format::ALIGNMENT) as u64;

    #[inline]
    pub(super) fn start(&mut self, kind: u8) -> &mut Self {
        self.0.clear();
        self.0.extend_from_slice(&[0; RECORD_HEADER_BYTES]);
        self.0.push(kind);
        self
    }

    #[inline]
    pub(super) fn number(&mut self, mut number: u64) -> &mut Self {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
        self
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.number(text.len() as u64).0.extend_from_slice(text.as_bytes());
        self
    }

    /// The ranges read come next, then [`Self::end_reads`], then the rows.
    pub(crate) fn start_prepare(&mut self, id: &str) {
        self.start(PREPARE).text(id);
    }

    pub(crate) fn end_reads(&mut self) {
        self.0.push(NO_TABLE);
    }

    pub(crate) fn start_decision(&mut self, id: &str) {
        self.start(DECISION).text(id);
    }

    /// What a closed payload says.
    pub(crate) fn entry(&self) -> Result<Entry<'_>, Malformed> {
        Entry::parse(format::payload_of(&self.0))
    }

    #[inline]
    pub(crate) fn start_rows(&mut self) {
        self.start(ROWS);
    }

    #[inline]
    pub(crate) fn add_row(
        &mut self,
        table: TableId,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<(), std::collections::TryReserveError> {
        let bytes = value.unwrap_or_default();
        self.0.try_reserve(ROW_OVERHEAD + key.len() + bytes.len() + format::ALIGNMENT)?;
        self.number(table.0)
            .number(key.len() as u64)
            .number(value.map_or(0, |value| value.len() as u64 + 1));
        self.0.extend_from_slice(key);
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    /// Checksums the payload, after which nothing more can be added.
    #[inline]
    pub(crate) fn close(&mut self) {
        format::close_payload(&mut self.0);
    }

    /// The size of the whole record.
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.0.len() as u64
    }

    #[inline]
    pub(crate) fn shrink(&mut self) {
        if self.0.capacity() > KEPT_BYTES {
            *self = Self::default();
        }
    }
}
