package remote

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// decodeReply allows no unknown field: roles under a mistyped name would go missing, and
// could defeat a deny rule. It does allow what other languages write in place of a string, a
// list or an empty object, wherever that can have only one meaning.
func decodeReply(body []byte) (r reply, _ error) {
	body = textfile.Decode(body)
	if err := textfile.CheckJSON(body); err != nil {
		return reply{}, err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return reply{}, cause.ExplainJSON(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return reply{}, errors.New("something follows the JSON object; write nothing else")
	}
	err := readObject(map[string]reader{
		"result": readText(&r.Result), "reason": readText(&r.Reason), "detail": readText(&r.Detail), "message": readText(&r.Message),
		"user": readUser(&r.User),
	})("", value)
	return r, err
}

// A reader stores a decoded JSON value. The path says where in the reply it stands.
type reader func(path string, value any) error

func readUser(u *user) reader {
	return readObject(map[string]reader{
		"id": readText(&u.ID), "username": readText(&u.Username), "password": readText(&u.Password),
		"full_name": readText(&u.FullName), "email": readText(&u.Email), "comment": readText(&u.Comment),
		"phone": readText(&u.Phone), "phone_provider": readText(&u.PhoneProvider), "phone_origin": readText(&u.PhoneOrigin),
		"other_phones": readList(&u.OtherPhones), "phone_region": readText(&u.PhoneRegion),
		"start_app": readText(&u.StartApp), "start_path": readText(&u.StartPath),
		"roles": readList(&u.Roles), "groups": readList(&u.Groups), "unknown_roles": readList(&u.UnknownRoles), "withheld_roles": readList(&u.Withheld),
		"password_changed": readTime(&u.PasswordChanged), "attributes": readAttributes(&u.Properties),
	})
}

// membersOf also takes null, and the empty list that PHP and Lua write for an empty object.
func membersOf(path string, value any) (map[string]any, error) {
	members, isObject := value.(map[string]any)
	if list, isList := value.([]any); isObject || value == nil || isList && len(list) == 0 {
		return members, nil
	}
	return nil, mismatch(path, value, "an object")
}

func readObject(fields map[string]reader) reader {
	return func(path string, value any) error {
		members, err := membersOf(path, value)
		if err != nil {
			return err
		}
		var seen []string
		for _, name := range slices.Sorted(maps.Keys(members)) {
			known, here := strings.ToLower(name), strings.TrimPrefix(path+"."+name, ".")
			switch {
			case fields[known] == nil:
				return fmt.Errorf("it has the unknown field %q; the fields there are %s", here, strings.Join(slices.Sorted(maps.Keys(fields)), ", "))
			case slices.Contains(seen, known):
				return fmt.Errorf("it has the field %s twice; send it once", here)
			}
			seen = append(seen, known)
			if err := fields[known](here, members[name]); err != nil {
				return err
			}
		}
		return nil
	}
}

// wholeNumber leaves out forms such as 1.0e+17, in which two ids may have been rounded to one.
var wholeNumber = regexp.MustCompile(`^-?\d+$`)

// readText also takes null, and a whole number.
func readText[T ~string](text *T) reader {
	return func(path string, value any) error {
		number, _ := value.(json.Number)
		switch given, isText := value.(string); {
		case isText, value == nil:
			*text = T(given)
		case wholeNumber.MatchString(string(number)):
			*text = T(number)
		default:
			return mismatch(path, value, "a string or a whole number")
		}
		return nil
	}
}

// readList also takes null, and the empty object that Lua writes for an empty list.
func readList(texts *[]string) reader {
	return func(path string, value any) error {
		list, isList := value.([]any)
		if members, isObject := value.(map[string]any); !isList && value != nil && (!isObject || len(members) > 0) {
			return mismatch(path, value, `a list, such as ["staff"]`)
		}
		for i, item := range list {
			*texts = append(*texts, "")
			if err := readText(&(*texts)[i])("an item of "+path, item); err != nil {
				return err
			}
		}
		return nil
	}
}

// readAttributes takes one value in place of a list of one.
func readAttributes(user *delegate.Properties) reader {
	return func(path string, value any) error {
		members, err := membersOf(path, value)
		if len(members) == 0 {
			return err
		}
		user.Attributes = map[string][]string{}
		for name, member := range members {
			switch member.(type) {
			case string, json.Number:
				member = []any{member}
			}
			var values []string
			if err := readList(&values)(path+"."+name, member); err != nil {
				return err
			}
			user.Attributes[name] = values
		}
		return nil
	}
}

func readTime(at *time.Time) reader {
	return func(path string, value any) (err error) {
		switch value := value.(type) {
		case nil:
		case string:
			*at, err = time.Parse(time.RFC3339, value)
		case json.Number:
			var seconds int64
			seconds, err = value.Int64()
			*at = time.Unix(seconds, 0)
		default:
			err = errors.ErrUnsupported
		}
		if err != nil {
			return fmt.Errorf("%s must be a time with its zone, such as 2026-03-01T09:30:00Z, or whole Unix seconds", path)
		}
		return nil
	}
}

func mismatch(path string, value any, want string) error {
	got := "a number"
	switch value.(type) {
	case string:
		got = "a string"
	case bool:
		got = "true or false"
	case []any:
		got = "a list"
	case map[string]any:
		got = "an object"
	}
	return fmt.Errorf("%s is %s, and must be %s", cmp.Or(path, "it"), got, want)
}
