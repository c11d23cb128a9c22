package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/metalrun/metalrun/internal/control/auth"
)

// internalFiles are the files that only edges and installers use.
var internalFiles = []string{"boot.proto", "chunk.proto", "installer.proto", "preparation.proto", "replication.proto", "share.proto"}

func apiPage(protos []byte) (string, error) {
	var set descriptorpb.FileDescriptorSet
	if err := proto.Unmarshal(protos, &set); err != nil {
		return "", err
	}
	registry, err := protodesc.NewFiles(&set)
	if err != nil {
		return "", err
	}
	var files []protoreflect.FileDescriptor
	registry.RangeFilesByPackage("metalrun.v1", func(file protoreflect.FileDescriptor) bool {
		if !slices.Contains(internalFiles, filepath.Base(file.Path())) {
			files = append(files, file)
		}
		return true
	})
	slices.SortFunc(files, func(a, b protoreflect.FileDescriptor) int { return strings.Compare(a.Path(), b.Path()) })
	var services, messages string
	for _, file := range files {
		for i := range file.Services().Len() {
			services += service(file.Services().Get(i))
		}
		for i := range file.Messages().Len() {
			messages += message(file.Messages().Get(i))
		}
	}
	const intro = "# API reference\n\nThe package is `metalrun.v1`. [API](../api.md) has the rules that all calls share.\n"
	return intro + services + "\n## Messages\n" + messages, nil
}

func comment(d protoreflect.Descriptor) string {
	location := d.ParentFile().SourceLocations().ByDescriptor(d)
	return strings.Join(strings.Fields(location.LeadingComments), " ")
}

func link(d protoreflect.MessageDescriptor) string {
	if d.ParentFile().Package() != "metalrun.v1" || slices.Contains(internalFiles, filepath.Base(d.ParentFile().Path())) {
		return string(d.Name())
	}
	return fmt.Sprintf("[%s](#%s)", d.Name(), strings.ToLower(string(d.Name())))
}

func service(s protoreflect.ServiceDescriptor) string {
	text := fmt.Sprintf("\n## %s\n\n%s\n", s.Name(), comment(s))
	text += header("RPC", "Route", "Least role", "Takes and gives", "Does")
	for i := range s.Methods().Len() {
		m := s.Methods().Get(i)
		gives := link(m.Output())
		if m.IsStreamingServer() {
			gives = "a stream of " + gives
		}
		access, _ := auth.RuleOf(fmt.Sprintf("/%s/%s", s.FullName(), m.Name()))
		who := string(access.Role)
		if !access.Tenants {
			who += ", not a tenant"
		}
		text += row(string(m.Name()), code(route(m)), who, link(m.Input())+"; "+gives, comment(m))
	}
	return text
}

// route is a method's HTTP verb and path, or "" if it has none.
func route(m protoreflect.MethodDescriptor) string {
	rule, _ := proto.GetExtension(m.Options(), annotations.E_Http).(*annotations.HttpRule)
	switch {
	case rule.GetGet() != "":
		return "GET " + rule.GetGet()
	case rule.GetPost() != "":
		return "POST " + rule.GetPost()
	case rule.GetPatch() != "":
		return "PATCH " + rule.GetPatch()
	case rule.GetDelete() != "":
		return "DELETE " + rule.GetDelete()
	}
	return ""
}

func message(m protoreflect.MessageDescriptor) string {
	text := strings.TrimRight(fmt.Sprintf("\n### %s\n\n%s", m.Name(), comment(m)), "\n") + "\n"
	if m.Fields().Len() > 0 {
		text += header("Field", "Type", "Meaning")
	}
	for i := range m.Fields().Len() {
		f := m.Fields().Get(i)
		kind := f.Kind().String()
		meaning := comment(f)
		switch {
		case f.IsMap():
			kind = "map of " + f.MapValue().Kind().String()
		case f.Message() != nil:
			kind = link(f.Message())
		case f.Enum() != nil:
			values := f.Enum().Values()
			for j := 1; j < values.Len(); j++ { // the first stands for unset
				meaning += " " + code(string(values.Get(j).Name())) + " " + comment(values.Get(j))
			}
		}
		if f.IsList() {
			kind = "list of " + kind
		}
		text += row(code(f.TextName()), kind, meaning)
	}
	return text
}
