package admin

import (
	"cmp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	defaultPageSize = 50

	// MaxPageSize is the most that one page of a list holds.
	MaxPageSize = 1000

	maxQueryBytes = 1024
)

// Page is a part of a list.
type Page[T any] struct {
	Items []T `json:"items"`

	// Next, as [Paging.After], yields the page that follows. It is empty on the last.
	Next string `json:"next,omitempty"`
}

// Paging picks a page by where the one before it ended, which is as quick for the
// last page as for the first.
type Paging struct {
	After string `json:"after,omitempty"`

	// Limit defaults to 50.
	Limit int `json:"limit,omitempty,string"`
}

// size returns the limit, or what is wrong with a query that holds these texts.
func (p Paging) size(texts ...string) (int, error) {
	for _, text := range append(texts, p.After) {
		if !isPlainText(text) {
			return 0, invalid("A search must be text of at most %d bytes.", maxQueryBytes)
		}
	}
	if p.Limit < 0 || p.Limit > MaxPageSize {
		return 0, invalid("A page can hold 1 to %d items.", MaxPageSize)
	}
	return cmp.Or(p.Limit, defaultPageSize), nil
}

// pageOf makes a page of rows, of which one more than its size were asked for.
func pageOf[Row, T any](rows []Row, size int, item func(Row) T, place func(Row) string) Page[T] {
	page := Page[T]{Items: []T{}}
	if len(rows) > size {
		rows, page.Next = rows[:size], place(rows[size-1])
	}
	for _, row := range rows {
		page.Items = append(page.Items, item(row))
	}
	return page
}

// timedPlace marks a row of a list that is in order of time.
func timedPlace(milli int64, id string) string { return strconv.FormatInt(milli, 10) + "-" + id }

const errBadPlace = InvalidError("That is not the mark of a page. Start again from the first.")

func parseTimedPlace(place string) (milli int64, id string, _ error) {
	number, id, _ := strings.Cut(place, "-")
	milli, err := strconv.ParseInt(number, 10, 64)
	if err != nil || id == "" {
		return 0, "", errBadPlace
	}
	return milli, id, nil
}

// isPlainText keeps from the store what PostgreSQL would answer with an error.
func isPlainText(text string) bool {
	return len(text) <= maxQueryBytes && utf8.ValidString(text) && !strings.ContainsRune(text, 0)
}
