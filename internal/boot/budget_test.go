package boot

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// render gives a profile that is already stored to a machine with the most labels.
func render(profile *v1.BootProfile, file string) (string, error) {
	labels := map[string]string{"rack": "r<7>"}
	for i := range 255 {
		labels[fmt.Sprint("key", i)] = strings.Repeat("v", 100)
	}
	m := Machine{Own: Compile(profile), Entry: &v1.BootEntry{MachineId: "m", Labels: labels}}
	body, err := m.CloudInit(file)
	return string(body), err
}

func TestATemplatesWorkIsBounded(t *testing.T) {
	doubling := func(function string) string {
		return `{{$a := "<16 bytes here >"}}` + strings.Repeat(`{{$a = `+function+` $a $a}}`, 22)
	}
	inRange := func(body string) string { return `{{range .Labels}}` + body + `{{end}}` }
	for name, source := range map[string]string{
		"print":              doubling("print"),
		"println":            doubling("println"),
		"printf":             doubling(`printf "%s%s"`),
		"html":               doubling("html"),
		"js":                 doubling("js"),
		"urlquery":           doubling("urlquery"),
		"quote":              `{{$a := "\\"}}` + strings.Repeat(`{{$a = quote $a}}`, 26),
		"padding":            `{{$a := printf "` + strings.Repeat("%999999[1]v", 10) + `" .Labels}}`,
		"padding by a value": `{{$a := printf "` + strings.Repeat("%[1]*[2]v", 100) + `" 999999 "x"}}`,
		"many results":       inRange(`{{$a := print $}}`),
		"many steps":         inRange(strings.Repeat(`{{if 1}}{{end}}`, 500)),
		"steps in a chain":   inRange(`{{if (and ` + strings.Repeat("1 ", 2000) + ` $).Role}}{{end}}`),
		"long comparisons":   `{{$a := "` + strings.Repeat("x", 900<<10) + `"}}` + inRange(strings.Repeat(`{{if lt $a $a}}{{end}}`, 10)),
		"many actions":       strings.Repeat(`{{1}}`, 200_000),
		"one long action":    `{{and "}}" ` + strings.Repeat("1 ", 400_000) + `}}`,
		"many variables":     strings.Repeat(`{{$a:=1}}`, 1000),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := render(&v1.BootProfile{UserData: source}, "user-data")
		runtime.ReadMemStats(&after)
		message := fmt.Sprint(err)
		refused := strings.Contains(message, "too much work") || strings.Contains(message, "a template may have")
		allocated := (after.TotalAlloc - before.TotalAlloc) >> 20
		if !refused || allocated > 32 {
			t.Errorf("%s allocated %d MiB, and gave %.200v", name, allocated, err)
		}
	}
	_, err := render(&v1.BootProfile{MetaData: strings.Repeat("a: 1\n", 6000)}, "meta-data")
	if !strings.Contains(fmt.Sprint(err), "5000 lines") {
		t.Errorf("long meta-data gave %.200v", err)
	}
}

func TestTemplatesThatPeopleWriteAreWithinTheBounds(t *testing.T) {
	dashboard := strings.Repeat(`{"legend": "{{instance}}"}`, 20_000)
	for source, want := range map[string]string{
		`{{printf "%-6s|%03d" .Labels.rack 7}} {{html .Labels.rack}} {{print 1 2 | quote}}`: `r<7>  |007 r&lt;7&gt; "1 2"`,
		`{{range $k, $v := .Labels}}{{if eq $k "rack"}}{{$k}}={{quote $v}}{{end}}{{end}}`:   `rack="r<7>"`,
		"{{/* it's JSON */}}{{`" + dashboard + "`}}":                                        dashboard,
		strings.Repeat("{{.MachineID}}", 3000):                                              strings.Repeat("m", 3000),
	} {
		if got, err := render(&v1.BootProfile{UserData: source}, "user-data"); got != want || err != nil {
			t.Errorf("%.100s gave %.100q, %v", source, got, err)
		}
	}
	_, err := render(&v1.BootProfile{UserData: `{{quote .Labels.absent}}`}, "user-data")
	if !strings.Contains(fmt.Sprint(err), "has no label") {
		t.Errorf("a missing label gave %v", err)
	}
}
