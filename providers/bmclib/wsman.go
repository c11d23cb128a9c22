package bmclib

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"html"
	"net/http"
	"path"
	"strings"

	"github.com/google/uuid"

	"github.com/metalrun/metalrun/providers"
)

const (
	transferSpace    = "http://schemas.xmlsoap.org/ws/2004/09/transfer"
	enumerationSpace = "http://schemas.xmlsoap.org/ws/2004/09/enumeration"
	anonymous        = "http://schemas.xmlsoap.org/ws/2004/08/addressing/role/anonymous"
)

// envelope takes a class, an action, a message id and a body, in which the prefix c is that of the class.
const envelope = `<?xml version="1.0" encoding="utf-8"?>` +
	`<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" xmlns:a="http://schemas.xmlsoap.org/ws/2004/08/addressing"` +
	` xmlns:w="http://schemas.dmtf.org/wbem/wsman/1/wsman.xsd" xmlns:e="` + enumerationSpace + `" xmlns:c="%[1]s">` +
	`<s:Header><a:Action>%[2]s</a:Action><a:To>` + wsmanPath + `</a:To><w:ResourceURI>%[1]s</w:ResourceURI>` +
	`<a:MessageID>uuid:%[3]s</a:MessageID><a:ReplyTo><a:Address>` + anonymous + `</a:Address></a:ReplyTo>` +
	`<w:OperationTimeout>PT60S</w:OperationTimeout></s:Header><s:Body>%[4]s</s:Body></s:Envelope>`

func escape(text string) string { return html.EscapeString(text) }

func field(name, content string) string { return fmt.Sprintf("<c:%s>%s</c:%[1]s>", name, content) }

func selector(name, value string) string {
	return fmt.Sprintf(`<w:Selector Name="%s">%s</w:Selector>`, name, value)
}

// reference names one instance of a class.
func reference(class, selectors string) string {
	return "<a:Address>" + anonymous + "</a:Address><a:ReferenceParameters><w:ResourceURI>" + class + "</w:ResourceURI>" +
		"<w:SelectorSet>" + selectors + "</w:SelectorSet></a:ReferenceParameters>"
}

// element is a part of a reply.
type element struct {
	XMLName  xml.Name
	Text     string    `xml:",chardata"`
	Children []element `xml:",any"`
}

func (e element) exists() bool { return e.XMLName.Local != "" }

// find returns the first element of a name at any depth, or one that does not exist.
func (e element) find(name string) element {
	for _, child := range e.Children {
		if child.XMLName.Local == name {
			return child
		}
		if found := child.find(name); found.exists() {
			return found
		}
	}
	return element{}
}

func (e element) text(name string) string { return strings.TrimSpace(e.find(name).Text) }

// call returns the body of the reply.
func (a *amtSession) call(ctx context.Context, class, action, body string) (element, error) {
	reply, err := a.post(ctx, fmt.Sprintf(envelope, class, action, uuid.NewString(), body))
	if err != nil {
		return element{}, err
	}
	asked := path.Base(action) + " of " + path.Base(class)
	var root element
	parseErr := xml.Unmarshal(reply.body, &root)
	if fault := root.find("Fault"); fault.exists() {
		err := fmt.Errorf("it refuses %s: %.200s", asked, fault.find("Reason").text("Text"))
		if strings.HasSuffix(fault.find("Subcode").text("Value"), "AccessDenied") {
			err = providers.Permanent(fmt.Errorf("%w; check that the account has remote control, and needs no user's consent", err))
		}
		return element{}, err
	}
	if reply.status != http.StatusOK {
		return element{}, fmt.Errorf("it answers %s with HTTP status %d; check spec.bmc_endpoint", asked, reply.status)
	}
	if parseErr != nil {
		return element{}, fmt.Errorf("its reply to %s cannot be read: %w", asked, parseErr)
	}
	return root.find("Body"), nil
}

// instance reads a class that has just one.
func (a *amtSession) instance(ctx context.Context, class string) (element, error) {
	reply, err := a.call(ctx, class, enumerationSpace+"/Enumerate", "<e:Enumerate/>")
	if err != nil {
		return element{}, err
	}
	if !reply.find("Items").exists() {
		cursor := "<e:EnumerationContext>" + escape(reply.text("EnumerationContext")) + "</e:EnumerationContext>"
		reply, err = a.call(ctx, class, enumerationSpace+"/Pull", "<e:Pull>"+cursor+"<e:MaxElements>99</e:MaxElements></e:Pull>")
		if err != nil {
			return element{}, err
		}
	}
	found := reply.find(path.Base(class))
	if !found.exists() {
		return element{}, fmt.Errorf("it lists no %s", path.Base(class))
	}
	return found, nil
}

// errReturnValue is how AMT refuses a method, in a reply whose status is 200.
var errReturnValue = errors.New("the return value")

func (a *amtSession) invoke(ctx context.Context, class, method, arguments string) error {
	reply, err := a.call(ctx, class, class+"/"+method, field(method+"_INPUT", arguments))
	if err != nil {
		return err
	}
	if value := reply.text("ReturnValue"); value != "0" {
		return fmt.Errorf("it refuses %s with %w %.20q", method, errReturnValue, value)
	}
	return nil
}
