package cli

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	textunicode "golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func read(text []byte, into proto.Message) error {
	return (&app{in: bytes.NewReader(text)}).readResource("-", into)
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	const text = "labels:\n  site: Zürich\n  rack: 007\nspec: {mac_addresses: [52:54:00:12:34:56]}\n"
	want := &v1.Machine{
		Labels: map[string]string{"site": "Zürich", "rack": "007"},
		Spec:   &v1.MachineSpec{MacAddresses: []string{"52:54:00:12:34:56"}},
	}
	utf16 := textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM)
	wide, err := utf16.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	readable := map[string]string{
		"plain":            text,
		"BOM":              "\ufeff" + text,
		"UTF-16":           wide,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"document markers": "---\n" + text + "---\n",
		"JSON":             protojson.Format(want),
	}
	for name, saved := range readable {
		got := new(v1.Machine)
		err := read([]byte(saved), got)
		if err != nil || !proto.Equal(got, want) {
			t.Errorf("%s: %q gave %v, %v", name, saved, got, err)
		}
	}

	refused := map[string]string{
		"labels: {site: Z\xfcrich}": "not UTF-8",
		text + "---\n" + text:       "2 documents",
		"spec: &a {root_disk: *a}":  "without bound",
	}
	for saved, cause := range refused {
		err := read([]byte(saved), new(v1.Machine))
		if !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%q gave %v", saved, err)
		}
	}
}

// What the CLI can read, it can print and read back.
func FuzzReadResource(f *testing.F) {
	f.Add([]byte("plan_id: p\nsteps:\n- &s {name: 'no', max_retries: 0, ssh: {command: \"a\\n  b\", sudo: yes}}\n- *s\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		plan := new(v1.Plan)
		if err := read(text, plan); err != nil {
			return
		}
		printed := new(bytes.Buffer)
		printer := &app{out: printed}
		if err := printer.printWhole(plan); err != nil {
			t.Fatalf("%v cannot be printed: %v", plan, err)
		}
		again := new(v1.Plan)
		err := read(printed.Bytes(), again)
		if err != nil || !proto.Equal(plan, again) {
			t.Fatalf("%v came back as %v, %v from\n%s", plan, again, err, printed)
		}
	})
}
