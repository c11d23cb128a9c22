package bmclib

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/providers"
)

// The classes of AMT that are used.
const (
	cim              = "http://schemas.dmtf.org/wbem/wscim/1/cim-schema/2/"
	powerStatusClass = cim + "CIM_AssociatedPowerManagementService"
	powerClass       = cim + "CIM_PowerManagementService"
	systemClass      = cim + "CIM_ComputerSystem"
	bootServiceClass = cim + "CIM_BootService"
	bootConfigClass  = cim + "CIM_BootConfigSetting"
	bootSourceClass  = cim + "CIM_BootSourceSetting"
	bootOptionsClass = "http://intel.com/wbem/wscim/1/amt-schema/1/AMT_BootSettingData"
)

// The power states that are asked for.
const (
	cimOn = "2"
	// cimOff is "Off - Soft", which names the state S5, and cuts the power at once.
	cimOff         = "8"
	cimOffHard     = "6"
	cimGracefulOff = "12"
)

// cimStates counts a machine that is on its way round a cycle or a reset as on, and one that hibernates as off.
var cimStates = map[string]powerState{
	cimOn: on, "5": on, "9": on, "10": on, "14": on, "15": on, "16": on,
	"3": asleep, "4": asleep,
	cimOff: off, cimOffHard: off, "7": off, cimGracefulOff: off, "13": off,
}

// amtPower is the state of a machine, and those that AMT offers to take it to from there.
type amtPower struct {
	state   powerState
	offered []string
}

func (a *amtSession) readPower(ctx context.Context) (amtPower, error) {
	status, err := a.instance(ctx, powerStatusClass)
	if err != nil {
		return amtPower{}, err
	}
	number := status.text("PowerState")
	state, known := cimStates[number]
	if !known {
		return amtPower{}, fmt.Errorf("it gives the power state as %.20q", number)
	}
	power := amtPower{state: state}
	for _, property := range status.Children {
		if property.XMLName.Local == "AvailableRequestedPowerStates" {
			power.offered = append(power.offered, strings.TrimSpace(property.Text))
		}
	}
	return power, nil
}

func (a *amtSession) powerState(ctx context.Context) (powerState, error) {
	power, err := a.readPower(ctx)
	return power.state, err
}

func (a *amtSession) switchPower(ctx context.Context, want powerState) error {
	if want == on {
		return a.requestPower(ctx, cimOn)
	}
	power, err := a.readPower(ctx)
	if err != nil {
		return err
	}
	if slices.Contains(power.offered, cimOffHard) && !slices.Contains(power.offered, cimOff) {
		return a.requestPower(ctx, cimOffHard)
	}
	return a.requestPower(ctx, cimOff)
}

func (a *amtSession) pressButton(ctx context.Context) error {
	power, err := a.readPower(ctx)
	if err != nil {
		return err
	}
	if power.state == off {
		return nil
	}
	if !slices.Contains(power.offered, cimGracefulOff) {
		return providers.Permanent(errors.New("it offers no graceful shutdown, which needs Intel's agent in the running OS"))
	}
	return a.requestPower(ctx, cimGracefulOff)
}

func (a *amtSession) requestPower(ctx context.Context, state string) error {
	system := reference(systemClass, selector("CreationClassName", "CIM_ComputerSystem")+selector("Name", "ManagedSystem"))
	err := a.invoke(ctx, powerClass, "RequestPowerStateChange", field("PowerState", state)+field("ManagedElement", system))
	if errors.Is(err, errReturnValue) {
		return fmt.Errorf("%w; check that no KVM or storage redirection is open", err)
	}
	return err
}

// bootOnce cannot read the order back. For the disk it empties it, which leaves the firmware's own.
func (a *amtSession) bootOnce(ctx context.Context, device providers.BootDevice) error {
	if err := a.clearBootOptions(ctx); err != nil {
		return err
	}
	if device == providers.BootDisk {
		return a.changeBootOrder(ctx, "")
	}
	const nextBootOnly = "1"
	config := reference(bootConfigClass, selector("InstanceID", "Intel(r) AMT: Boot Configuration 0"))
	err := a.invoke(ctx, bootServiceClass, "SetBootConfigRole", field("BootConfigSetting", config)+field("Role", nextBootOnly))
	if err != nil {
		return err
	}
	pxe := reference(bootSourceClass, selector("InstanceID", "Intel(r) AMT: Force PXE Boot"))
	return a.changeBootOrder(ctx, field("Source", pxe))
}

func (a *amtSession) changeBootOrder(ctx context.Context, source string) error {
	err := a.invoke(ctx, bootConfigClass, "ChangeBootOrder", source)
	if errors.Is(err, errReturnValue) {
		return fmt.Errorf("%w; check that the firmware allows a network boot", err)
	}
	return err
}

// plainBoot has the options that would divert the next boot, or erase something in it, and the values that do not.
var plainBoot = map[string]string{
	"BIOSPause": "false", "BIOSSetup": "false", "BootMediaIndex": "0", "UseIDER": "false",
	"ConfigurationDataReset": "false", "ReflashBIOS": "false", "SecureErase": "false", "PlatformErase": "false",
}

// unwritableOptions are reported, and must be left out when the options are written.
var unwritableOptions = []string{
	"BIOSLastStatus", "BootguardStatus", "OptionsCleared", "RPEEnabled", "SecureBootControlEnabled", "UEFIHTTPSBootEnabled",
	"UEFILocalPBABootEnabled", "UefiBootNumberOfParams", "UefiBootParametersArray", "WinREBootEnabled",
}

// clearBootOptions undoes what another console has left. It writes only if it must, since each version of AMT
// has its own set of options.
func (a *amtSession) clearBootOptions(ctx context.Context) error {
	reply, err := a.call(ctx, bootOptionsClass, transferSpace+"/Get", "")
	if err != nil {
		return err
	}
	var fields strings.Builder
	changed := false
	for _, option := range reply.find("AMT_BootSettingData").Children {
		name := option.XMLName.Local
		value := strings.TrimSpace(option.Text)
		if plain, diverts := plainBoot[name]; diverts && value != plain {
			value = plain
			changed = true
		}
		if !slices.Contains(unwritableOptions, name) {
			fields.WriteString(field(name, escape(value)))
		}
	}
	if !changed {
		return nil
	}
	// A boot source that is still chosen might clash with the options.
	if err := a.changeBootOrder(ctx, ""); err != nil {
		return err
	}
	_, err = a.call(ctx, bootOptionsClass, transferSpace+"/Put", field("AMT_BootSettingData", fields.String()))
	return err
}
