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

// internal are the files that only edges and installers use.
var internal = []string{"boot.proto", "installer.proto", "replication.proto"}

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
		if !slices.Contains(internal, filepath.Base(file.Path())) {
			files = append(files, file)
		}
		return true
	})
	slices.SortFunc(files, func(a, b protoreflect.FileDescriptor) int { return strings.Compare(a.Path(), b.Path()) })
	services, messages := "", ""
	for _, file := range files {
		for i := range file.Services().Len() {
			services += service(file.Services().Get(i))
		}
		for i := range file.Messages().Len() {
			messages += message(file.Messages().Get(i))
		}
	}
	return "# API reference\n\nThe package is `metalrun.v1`. [API](../api.md) has the rules that all calls share.\n" + services + "\n## Messages\n" + messages, nil
}

func comment(d protoreflect.Descriptor) string {
	return strings.Join(strings.Fields(d.ParentFile().SourceLocations().ByDescriptor(d).LeadingComments), " ")
}

func link(d protoreflect.MessageDescriptor) string {
	if d.ParentFile().Package() != "metalrun.v1" || slices.Contains(internal, filepath.Base(d.ParentFile().Path())) {
		return string(d.Name())
	}
	return fmt.Sprintf("[%s](#%s)", d.Name(), strings.ToLower(string(d.Name())))
}

func service(s protoreflect.ServiceDescriptor) string {
	text := fmt.Sprintf("\n## %s\n\n%s\n", s.Name(), comment(s)) + header("RPC", "Route", "Least role", "Takes and gives", "Does")
	for i := range s.Methods().Len() {
		m, route := s.Methods().Get(i), ""
		rule, _ := proto.GetExtension(m.Options(), annotations.E_Http).(*annotations.HttpRule)
		for verb, path := range map[string]string{"GET": rule.GetGet(), "POST": rule.GetPost(), "PATCH": rule.GetPatch(), "DELETE": rule.GetDelete()} {
			if path != "" {
				route = verb + " " + path
			}
		}
		gives := link(m.Output())
		if m.IsStreamingServer() {
			gives = "a stream of " + gives
		}
		access, _ := auth.RuleOf(fmt.Sprintf("/%s/%s", s.FullName(), m.Name()))
		who := string(access.Role)
		if !access.Tenants {
			who += ", not a tenant"
		}
		text += row(string(m.Name()), code(route), who, link(m.Input())+"; "+gives, comment(m))
	}
	return text
}

func message(m protoreflect.MessageDescriptor) string {
	text := strings.TrimRight(fmt.Sprintf("\n### %s\n\n%s", m.Name(), comment(m)), "\n") + "\n"
	if m.Fields().Len() > 0 {
		text += header("Field", "Type", "Meaning")
	}
	for i := range m.Fields().Len() {
		f := m.Fields().Get(i)
		kind, meaning := f.Kind().String(), comment(f)
		switch {
		case f.IsMap():
			kind = "map of " + f.MapValue().Kind().String()
		case f.Message() != nil:
			kind = link(f.Message())
		case f.Enum() != nil:
			for values, j := f.Enum().Values(), 1; j < values.Len(); j++ {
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
