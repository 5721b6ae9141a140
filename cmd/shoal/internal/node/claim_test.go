package node

import "testing"

func TestS3KeepsTLSUntilThatIsTurnedOff(t *testing.T) {
	gateways := Gateways{S3: "127.0.0.1:7480", S3Cert: "/cert.pem", S3Key: "/key.pem"}
	for _, addr := range []string{"127.0.0.1:7480", "127.0.0.1", GatewayOff, "127.0.0.1:0"} {
		if err := gateways.follow(Gateways{S3: addr}); err != nil || gateways.S3Cert != "/cert.pem" || gateways.S3Key != "/key.pem" {
			t.Fatalf("--s3 %s left %+v (%v)", addr, gateways, err)
		}
	}
	want := Gateways{S3: gateways.S3}
	if err := gateways.follow(Gateways{S3Cert: GatewayOff}); err != nil || gateways != want {
		t.Errorf("--s3-cert off left %+v (%v)", gateways, err)
	}
}

func TestTheDashboardKeepsItsPortWhenItsAddressIsGivenAgain(t *testing.T) {
	var settings Settings
	settings.placeDashboard(loopback)
	first := settings.Dashboard
	for _, wish := range []string{loopback, loopback + ":0", DashboardOff, DashboardOn, ""} {
		if settings.placeDashboard(wish); settings.Dashboard != first || settings.DashboardFixed {
			t.Fatalf("--dashboard %q moved it from %s to %s", wish, first, settings.Dashboard)
		}
	}
}

func TestADashboardThatIsTurnedOnIsOnLoopback(t *testing.T) {
	for _, fixed := range []bool{false, true} {
		settings := Settings{Dashboard: "192.0.2.1:9283", DashboardFixed: fixed, NoDashboard: true}
		if settings.placeDashboard(DashboardOn); !isLoopback(settings.Dashboard) || settings.NoDashboard {
			t.Errorf("it is at %s, and off: %t", settings.Dashboard, settings.NoDashboard)
		}
	}
}
