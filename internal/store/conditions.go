package store

import (
	"strconv"
	"strings"
)

// conditions builds a WHERE clause whose values stay parameters.
type conditions struct {
	parts []string
	args  []any
}

// param returns the placeholder for a value.
func (c *conditions) param(value any) string {
	c.args = append(c.args, value)
	return "$" + strconv.Itoa(len(c.args))
}

// add takes a condition with a question mark for each value.
func (c *conditions) add(condition string, values ...any) {
	for _, value := range values {
		condition = strings.Replace(condition, "?", c.param(value), 1)
	}
	c.parts = append(c.parts, "("+condition+")")
}

// addOneOf does nothing if there are no values.
func (c *conditions) addOneOf(expression string, values []string) {
	var params []string
	for _, value := range values {
		params = append(params, c.param(value))
	}
	if params != nil {
		c.add(expression + " IN (" + strings.Join(params, ", ") + ")")
	}
}

func (c *conditions) where() string { return " WHERE " + strings.Join(c.parts, " AND ") }
