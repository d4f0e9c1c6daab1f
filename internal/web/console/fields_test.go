package console

import (
	"encoding/json"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// fill gives every setting a value of its own.
func fill(v reflect.Value, name string) {
	switch value := v.Addr().Interface().(type) {
	case *json.RawMessage:
		*value = json.RawMessage("{\n  \"keys\": []\n}")
	case *[]string:
		*value = []string{name + " 1", name + " 2"}
	case *bool:
		*value = true
	case *time.Duration:
		*value = time.Duration(len(name)) * time.Minute
	case **uint32:
		*value = new(uint32(0))
	default:
		if v.Kind() == reflect.String {
			v.SetString(name)
			return
		}
		for i := range v.NumField() {
			fill(v.Field(i), v.Type().Field(i).Name)
		}
	}
}

func TestEverySettingOfAClientSurvivesItsForm(t *testing.T) {
	var shown, read oauth.Client
	fill(reflect.ValueOf(&shown).Elem(), "")
	shown.ID, shown.Secret = "", "" // generated
	encoded, _ := json.Marshal(shown)

	form := url.Values{}
	for _, group := range clientFields(&shown, oauth.Description{}, true) {
		for _, f := range group.Fields {
			if form.Set(f.Name, f.Value()); f.Kind == "many" {
				form[f.Name] = f.Options
			}
			if !strings.Contains(string(encoded), `"`+strings.TrimPrefix(f.Name, "lifetimes.")+`":`) {
				t.Errorf("the field %s is not named as in a client's JSON", f.Name)
			}
		}
	}
	if err := readFields(clientFields(&read, oauth.Description{}, true), form); err != nil || !reflect.DeepEqual(shown, read) {
		t.Errorf("the form gives (%v)\n%+v\nwant\n%+v", err, read, shown)
	}
}

func TestTheChartsBarsAreToScaleAndShowASingleFailure(t *testing.T) {
	c := newChart([]audit.Tally{{Logins: 1000, Refused: 500}, {Logins: 1900, Unavailable: 1}, {}})
	want := [][]piece{{{"logins", 90, 90}, {"refused", 45, 45}}, {{"logins", 9, 171}, {"unavailable", 7, 2}}, nil}
	for i, b := range c.Bars {
		if !reflect.DeepEqual(b.Pieces, want[i]) {
			t.Errorf("bar %d is %v, want %v", i, b.Pieces, want[i])
		}
	}
	if top := c.Lines[len(c.Lines)-1]; top != (gridLine{0, 2000}) {
		t.Errorf("the top line is %v", top)
	}
}
