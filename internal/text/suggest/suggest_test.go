package suggest

import "testing"

func TestNearest(t *testing.T) {
	names := []string{"debian-13", "debian-12", "rocky-9", "prod"}
	for typed, want := range map[string]string{
		"debain-12": "debian-12",
		"Debian_12": "debian-12",
		"rocky9":    "rocky-9",
		"prd":       "prod",
		"ubuntu-24": "",
		"test":      "",
		"":          "",
	} {
		if got := Nearest(typed, names); got != want {
			t.Errorf("%q gave %q, want %q", typed, got, want)
		}
	}
}
