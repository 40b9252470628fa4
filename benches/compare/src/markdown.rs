//! Markdown tables that also line up in a terminal.

/// Lays out `rows`, of which the first is the header. The first column is aligned to the left
/// and the others to the right.
pub fn table(rows: &[Vec<String>]) -> String {
    let columns = rows.first().map_or(0, Vec::len);
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).fold(3, usize::max)
    };
    let widths: Vec<usize> = (0..columns).map(width).collect();
    let mut text = String::new();
    for (position, row) in rows.iter().enumerate() {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            text += &match column {
                0 => format!("| {cell:<width$} |"),
                _ => format!(" {cell:>width$} |"),
            };
        }
        text.push('\n');
        if position == 0 {
            for (column, &width) in widths.iter().enumerate() {
                text += &match column {
                    0 => format!("| {:-<width$} |", ""),
                    _ => format!(" {:->width$} |", ":"),
                };
            }
            text.push('\n');
        }
    }
    text
}

/// A whole number with commas between its thousands.
pub fn grouped(number: u64) -> String {
    match number {
        0..1_000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1_000), number % 1_000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_thousands() {
        assert_eq!([0, 999, 1_002_003].map(grouped), ["0", "999", "1,002,003"]);
    }

    #[test]
    fn lines_columns_up() {
        let rows = [["name", "n"], ["a", "1,000"]].map(|row| row.map(String::from).to_vec());
        let expected = "| name |     n |\n| ---- | ----: |\n| a    | 1,000 |\n";
        assert_eq!(table(&rows), expected);
    }
}
