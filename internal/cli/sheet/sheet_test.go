package sheet

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/xuri/excelize/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	textunicode "golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/testing/protocmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func machines(t *testing.T, list string) []*v1.Machine {
	t.Helper()
	var all v1.ListMachinesResponse
	if err := protojson.Unmarshal([]byte(`{"machines": [`+list+`]}`), &all); err != nil {
		t.Fatal(err)
	}
	return all.GetMachines()
}

func read(text string, fleet ...*v1.Machine) (Result, error) {
	return Import([]byte(text), fleet, Options{Note: func(string) {}})
}

func workbook(t *testing.T, sheets map[string][][]any) string {
	t.Helper()
	book := excelize.NewFile()
	for name, rows := range sheets {
		if _, err := book.NewSheet(name); err != nil {
			t.Fatal(err)
		}
		for i, cells := range rows {
			if err := book.SetSheetRow(name, fmt.Sprint("A", i+1), &cells); err != nil {
				t.Fatal(err)
			}
		}
	}
	data, err := book.WriteToBuffer()
	if err != nil {
		t.Fatal(err)
	}
	return data.String()
}

const plain = "machine_id,mac_addresses,bmc_endpoint,serial,label.site\n" +
	"m-1,02:00:00:00:00:01 02:00:00:00:00:02,192.0.2.1,007,Zürich\n" +
	"m-2,02:00:00:00:00:03,192.0.2.2,S2,\n"

func TestASheetReadsTheSameHoweverItWasSaved(t *testing.T) {
	want := machines(t, `{"machine_id": "m-1", "labels": {"site": "Zürich"},
			"spec": {"mac_addresses": ["02:00:00:00:00:01", "02:00:00:00:00:02"], "bmc_endpoint": "192.0.2.1", "serial": "007"}},
		{"machine_id": "m-2", "spec": {"mac_addresses": ["02:00:00:00:00:03"], "bmc_endpoint": "192.0.2.2", "serial": "S2"}}`)
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(plain)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	header, body, _ := strings.Cut(plain, "\n")
	saved := map[string]string{
		"plain":         plain,
		"BOM":           "\ufeff" + plain,
		"Windows-1252":  encode(charmap.Windows1252),
		"UTF-16":        encode(textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM)),
		"bare UTF-16":   encode(textunicode.UTF16(textunicode.BigEndian, textunicode.IgnoreBOM)),
		"semicolons":    "sep=;\n" + strings.ReplaceAll(plain, ",", ";"),
		"tabs":          strings.ReplaceAll(plain, ",", "\t"),
		"CRLF":          strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":            strings.ReplaceAll(plain, "\n", "\r"),
		"capitals":      strings.ToUpper(header) + "\n" + body,
		"padding":       strings.ReplaceAll(plain, ",", "\u00a0 , "),
		"padded quotes": strings.Replace(plain, "007", ` "007" `, 1),
		"kept as text":  strings.Replace(plain, "007", `="007"`, 1),
		"empty rows":    strings.ReplaceAll(plain, "\n", "\n\n,,,,\n"),
		"joined":        plain + header,
		"title":         "Delivery of 19\" servers; week 7\nCustomer,ACME\n\n" + plain,
		"aliases": "Name,NIC1 MAC,MAC Address 2,BMC MAC,BMC IP,Serial No.,Label.Site,PO\n" +
			"m-1,020000000001,0200.0000.0002,02:00:00:00:00:99,192.0.2.1,007,Zürich,4\n" +
			"m-2,02-00-00-00-00-03,,,192.0.2.2,S2\n",
		"xlsx": workbook(t, map[string][][]any{
			"Cover": {{"Customer", "ACME"}},
			"Servers": {
				{"Delivery"},
				{},
				{"machine_id", "MAC Address", "BMC IP", "Service Tag", "label.site"},
				{"m-1", "020000000001\n020000000002", "192.0.2.1", "007", "Zürich"},
				{"m-2", "020000000003", "192.0.2.2", "S2"},
			},
		}),
	}
	for name, text := range saved {
		got, err := read(text)
		diff := cmp.Diff(want, got.Changed, protocmp.Transform())
		if err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
		again, err := read(text, want...)
		if err != nil || again.Unchanged != 2 {
			t.Errorf("%s, a second time: %v, %v", name, again, err)
		}
	}
}

func TestDamageIsRefusedWithItsPlace(t *testing.T) {
	header := []any{"machine_id", "mac"}
	fleet := machines(t, `{"machine_id": "old", "spec": {"mac_addresses": ["02:00:00:00:00:09"]}}`)
	refusals := map[string]string{
		"Title\n\nid,MAC Address\nm,5.25E+11":         "row 4, column B (MAC Address): a spreadsheet has turned this into 5.25E+11",
		"id;serial\nm;1,2E+15":                        "row 2, column B (serial): a spreadsheet",
		"id,mac\nm,1122334455":                        `row 2, column B (mac): "1122334455" is not a MAC`,
		"id,mac\na,020000000001\nb,02:00:00:00:00:01": "row 3, column B (mac): the MAC 02:00:00:00:00:01 is given twice, also at row 2",
		"id,mac\nm,020000000009":                      "row 2, column B (mac): the MAC 02:00:00:00:00:09 would belong to both old and m",
		"id,serial\nm,\"a\nb\"\nm,c":                  "row 3, column A (id): m is also at row 2",
		"id,serial\n,a":                               "row 2, column A (id): is empty",
		"id,serial\nm 1,a":                            "row 2, column A (id): machine_id: must be",
		"id,ip\nm,192.0.2":                            "row 2, column B (ip): spec.ip",
		"id,serial,Service Tag\nm,a,b":                `row 1, column C (Service Tag): this and "serial" both mean serial`,
		"id,location\nm,ams,r1":                       "row 2, column C",
		"id,location\nm,\"ams\nn,fra":                 "row 2, column B (location): a quote is not closed",
		"id,network\nm,{\"x\": 1}":                    "row 2, column B (network): must be the JSON",
		"id,serial\nm,a\nTotal,1":                     "row 3, column A (id): this looks like a sum",
		"id,location\nm,Zürich\nn,Z\xfcrich":          "row 3 is not UTF-8",
		"a,b\n1,2":                                    "no row is a header",
		"":                                            "no row is a header",
		"\xd0\xcf\x11\xe0":                            "old .xls",
		"PK\x03\x04":                                  "not a whole xlsx",
		workbook(t, map[string][][]any{"A": {header, {"m", 525400123456}}}): "row 2, column B (mac): a spreadsheet has turned",
		workbook(t, map[string][][]any{"A": {header}, "B": {header}}):       "--sheet",
	}
	for text, want := range refusals {
		_, err := read(text, fleet...)
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q gave %v; want %s", text, err, want)
		}
	}
}

func TestAKnownMachineKeepsWhatTheSheetLeavesOut(t *testing.T) {
	fleet := machines(t, `{"machine_id": "a", "etag": "1", "labels": {"k": "v"},
			"spec": {"serial": "S1", "image": "mine", "location": "x", "mac_addresses": ["02:00:00:00:00:01"]}}`)
	const text = "serial,mac,location\nS2,020000000001,\nS1,020000000002,\n"
	defaults := &v1.Machine{Spec: &v1.MachineSpec{Image: "default"}}
	got, err := Import([]byte(text), fleet, Options{Note: func(string) {}, Defaults: defaults})
	want := machines(t, `{"machine_id": "a", "etag": "1", "labels": {"k": "v"},
			"spec": {"serial": "S1", "image": "mine", "location": "x", "mac_addresses": ["02:00:00:00:00:02"]}},
		{"machine_id": "S2", "spec": {"serial": "S2", "image": "default", "mac_addresses": ["02:00:00:00:00:01"]}}`)
	diff := cmp.Diff(Result{Changed: want, Moving: 1, New: 1}, got, protocmp.Transform())
	if err != nil || diff != "" {
		t.Fatal(err, diff)
	}
}

func TestAnExportComesBackWholeAndHoldsNoFormula(t *testing.T) {
	fleet := machines(t, `{"machine_id": "a",
			"labels": {"f": "=1+1", "g": "@x", "h": "-1", "i": "'q", "Env": "1E+5", "env": "", "j": "a,\"b\"\nc"},
			"spec": {"location": "+cmd", "root_disk": {"serial": "d"}, "ssh_jump_hosts": [{"endpoint": "h"}],
				"mac_addresses": ["02:00:00:00:00:01"]}},
		{"machine_id": "b", "spec": {}}`)
	for _, write := range []func([]*v1.Machine) ([]byte, error){CSV, XLSX} {
		data, err := write(fleet)
		if err != nil {
			t.Fatal(err)
		}
		got, err := read(string(data))
		diff := cmp.Diff(fleet, got.Changed, protocmp.Transform())
		if err != nil || diff != "" {
			t.Error(err, diff)
		}
	}
	fleet[0].Labels["padded"] = " \t=1+1 "
	data, err := CSV(fleet)
	if err != nil {
		t.Fatal(err)
	}
	again, err := read(string(data), fleet...)
	if err != nil || again.Unchanged != 2 {
		t.Error(again, err)
	}
	rows, err := csv.NewReader(bytes.NewReader(data)).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	for _, cell := range slices.Concat(rows...) {
		if strings.IndexAny(cell, "=+-@ \t\r") == 0 {
			t.Errorf("a spreadsheet might run %q", cell)
		}
	}
}

func FuzzImport(f *testing.F) {
	f.Add(plain)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := read(text)
		if err != nil {
			return
		}
		again, err := read(text, first.Changed...)
		if err != nil || len(again.Changed) > 0 {
			t.Fatalf("a second import gave %v, %v", again, err)
		}
	})
}

func TestASheetThatContradictsItselfIsRefused(t *testing.T) {
	const filledDown = "machine_id,BMC IP,ip,serial\nd-1,198.51.100.31,192.0.2.31,S\nd-2,https://198.51.100.31,192.0.2.31,S\n"
	_, err := read(filledDown)
	wants := []string{
		"row 3, column B (BMC IP): machine d-2: its bmc_endpoint is also that of machine d-1, in row 2",
		"column C (ip)",
	}
	for _, want := range wants {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%v lacks %q", err, want)
		}
	}
	retired := machines(t, `{"machine_id": "d-1", "status": {"phase": "RETIRED"}}`)
	if _, err := read(filledDown, retired...); err != nil {
		t.Errorf("with one of them retired: %v", err)
	}
}

func TestNodesThatShareAChassisSerialStayApart(t *testing.T) {
	const chassis = "hostname,serial,bmc_endpoint\nn1,S,192.0.2.1\nn2,S,192.0.2.2\n"
	first, err := read(chassis)
	if err != nil || first.New != 2 {
		t.Fatal(first, err)
	}
	again, err := read(chassis, first.Changed...)
	if err != nil || again.Unchanged != 2 {
		t.Fatal(again, err)
	}
	_, err = read("hostname,serial,bmc_endpoint\nn2,S,192.0.2.2\n", first.Changed[0])
	if !strings.Contains(fmt.Sprint(err), "add a machine_id column") {
		t.Errorf("a second node was taken for the first: %v", err)
	}
}
