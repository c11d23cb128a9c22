package lanplus

import (
	"errors"
	"fmt"
	"net/url"
	"testing"
)

func TestWhichTermsAreTried(t *testing.T) {
	ignored := fmt.Errorf("%w, or %w", ErrSilence, ErrSuite)
	for name, c := range map[string]struct {
		options  url.Values
		agreed   Terms
		failures []error
		want     string
		wantErr  error
	}{
		"the best first":        {want: "[{17 ADMINISTRATOR}]"},
		"the last agreed first": {agreed: Terms{3, Operator}, want: "[{3 OPERATOR}]"},
		"only those named":      {options: url.Values{"cipher": {"3"}, "privilegelevel": {"operator"}}, want: "[{3 OPERATOR}]"},
		"none refused twice":    {failures: []error{ErrPrivilege, ErrSuite}, want: "[{17 ADMINISTRATOR} {17 OPERATOR} {3 OPERATOR}]"},
		"silence is no refusal": {
			failures: []error{ignored, ErrSuite}, want: "[{17 ADMINISTRATOR} {3 ADMINISTRATOR}]", wantErr: ErrSilence,
		},
	} {
		var tried []Terms
		_, err := Negotiate(c.options, c.agreed, func(asked Terms) (bool, error) {
			tried = append(tried, asked)
			if len(tried) <= len(c.failures) {
				return false, c.failures[len(tried)-1]
			}
			return true, nil
		})
		if fmt.Sprint(tried) != c.want || !errors.Is(err, c.wantErr) {
			t.Errorf("%s: it tried %v, and gave %v", name, tried, err)
		}
	}
}
