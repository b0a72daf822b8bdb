// Package sheet reads tables as spreadsheets save them. Call [Parse] for the
// rows, then [Number], [Bool] and [List] for the values in their cells.
package sheet

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"smartvpn/internal/textfile"
)

// maxTitleLines bounds the search for the header.
const maxTitleLines = 100

var (
	separatorLine = regexp.MustCompile(`(?i)^"?sep=([,;\t|])`)
	totalLabel    = regexp.MustCompile(`(?i)^((grand |sub)?totals?|sum):?$`)
	failedFormula = regexp.MustCompile(`^#(N/A|NAME\?|(REF|VALUE|NUM|NULL|ERROR|SPILL|DIV/0)!|#{2,})$`)
)

// Row is a row that is not empty.
type Row struct {
	// Line is where it starts in the file, from 1.
	Line int
	// Cells are those that are not empty, trimmed, from left to right.
	Cells []Cell
}

// Cell is a value and its column, spelled as Parse was given it.
type Cell struct{ Column, Text string }

// Parse returns the rows under the header, which is the first line to name
// columns[0]. That column is required in every row, and the others are optional.
func Parse(raw []byte, columns []string, maxRows int) ([]Row, error) {
	if bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xD0\xCF\x11\xE0")) {
		return nil, errors.New(`this is a workbook (.xlsx, .xls or .ods) or an archive; save the sheet as "CSV UTF-8"`)
	}
	clean, err := textfile.Clean(raw)
	if err != nil {
		return nil, err
	}
	table, skipped, separator := findHeader(string(clean), columns[0])
	if table == "" {
		return nil, fmt.Errorf("no header; start with a line of column names, one of them %s, between commas, semicolons or tabs", columns[0])
	}
	var (
		reader = newReader(table, separator)
		header []string
		rows   []Row
	)
	for {
		record, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		} else if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf(`line %d: a quote is misplaced or not closed; put quotes around the whole cell, and write "" for one inside it`, skipped+syntax.StartLine)
		} else if err != nil {
			return nil, err
		}
		line, _ := reader.FieldPos(0)
		row := Row{Line: skipped + line}
		if header == nil {
			header, err = readHeader(record, columns)
		} else if !slices.EqualFunc(record, header, sameName) { // Joined files repeat the header.
			row.Cells, err = readCells(record, header, columns[0])
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
		if len(row.Cells) > 0 {
			if rows = append(rows, row); len(rows) > maxRows {
				return nil, fmt.Errorf("line %d: more than the limit of %d rows", row.Line, maxRows)
			}
		}
	}
}

func newReader(text string, separator rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord = separator, -1
	reader.TrimLeadingSpace = separator != '\t' // It would swallow empty cells.
	return reader
}

// findHeader returns the text from the header on, and how many lines precede it.
func findHeader(text, key string) (table string, skipped int, separator rune) {
	candidates := ",;\t"
	if match := separatorLine.FindStringSubmatch(text); match != nil {
		candidates = match[1]
	}
	for ; text != "" && skipped <= maxTitleLines; skipped++ {
		line, rest, _ := strings.Cut(text, "\n")
		widest := 0
		for _, candidate := range candidates {
			record, _ := newReader(line, candidate).Read()
			if len(record) > widest && slices.ContainsFunc(record, func(name string) bool { return sameName(name, key) }) {
				widest, separator = len(record), candidate
			}
		}
		if widest > 0 {
			return text, skipped, separator
		}
		text = rest
	}
	return "", 0, 0
}

// sameName takes "Client ID" and "client_id" for "clientId".
func sameName(text, column string) bool {
	return strings.EqualFold(column, strings.Map(func(r rune) rune {
		if isBlank(r) || r == '_' || r == '-' {
			return -1
		}
		return r
	}, text))
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200B' || r == '\uFEFF' }

// tidy trims a cell and makes its no-break spaces plain.
func tidy(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '\u00A0' || r == '\u202F' || r == '\u2007' {
			return ' '
		}
		return r
	}, strings.TrimFunc(text, isBlank))
}

func readHeader(record, columns []string) ([]string, error) {
	header := make([]string, len(record))
	for i, name := range record {
		if name = tidy(name); name == "" {
			continue
		}
		known := slices.IndexFunc(columns, func(column string) bool { return sameName(name, column) })
		if known < 0 {
			return nil, fmt.Errorf("unknown column %.80q; remove it, or use one of %s", name, strings.Join(columns, ", "))
		}
		if slices.Contains(header, columns[known]) {
			return nil, fmt.Errorf("column %.80q is repeated; keep one", name)
		}
		header[i] = columns[known]
	}
	return header, nil
}

func readCells(record, header []string, key string) (cells []Cell, err error) {
	for i, text := range record {
		switch text = tidy(text); {
		case text == "":
		case text == "```" && len(record) == 1: // The end of a table pasted from Markdown.
		case i >= len(header) || header[i] == "":
			return nil, fmt.Errorf("%.80q is in column %d, which has no name; name it, or put quotes around a cell that holds the separator", text, i+1)
		case failedFormula.MatchString(text):
			return nil, fmt.Errorf("%s: %.80q is a spreadsheet's error; format the column as text and enter the value again", header[i], text)
		case header[i] == key && totalLabel.MatchString(text):
			return nil, fmt.Errorf("%q looks like a row of totals; remove the row, or give it another %s", text, key)
		default:
			cells = append(cells, Cell{header[i], text})
		}
	}
	if len(cells) > 0 && !slices.ContainsFunc(cells, func(c Cell) bool { return c.Column == key }) {
		return nil, fmt.Errorf("%s is empty; fill it in, or remove the row", key)
	}
	return cells, nil
}
