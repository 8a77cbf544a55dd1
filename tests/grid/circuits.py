"""Small circuits, each with something that the IEEE feeders lack."""

HEAD = """
new circuit.small basekv=12.47 pu=1.02 bus1=source mvasc3=200 mvasc1=180
new linecode.overhead nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=9 c0=4 units=km
new line.trunk bus1=source bus2=a linecode=overhead length=4 units=km
new line.left bus1=a bus2=b linecode=overhead length=3 units=km
new line.right bus1=a bus2=c linecode=overhead length=2 units=km
new load.b bus1=b kv=12.47 kw=900 kvar=300
new load.c bus1=c.2 phases=1 kv=7.2 kw=400 kvar=100
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48 0.4 0.208]\ncalcvoltagebases\n"

EXTRAS = {
    "plain": "",
    "meshed": "new line.loop bus1=b bus2=c linecode=overhead length=1 units=km",
    "two sources": """
        new vsource.second bus1=c basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40""",
    "delta loads": """
        new load.d3 bus1=c conn=delta kv=12.47 kw=500 kvar=200
        new load.d1 bus1=b.3.1 phases=1 conn=delta kv=12.47 kw=300 kvar=50""",
    "three-wire secondary": """
        new transformer.t buses=[b low] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=5
        new load.low bus1=low.1.2 phases=1 conn=delta kv=0.48 kw=120 kvar=40""",
    "centre tap": """
        new transformer.t phases=1 windings=3 buses=[b.1 house.1.0 house.0.2]
        ~ kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new load.lamp bus1=house.1 phases=1 kv=0.12 kw=9 pf=0.95
        new load.oven bus1=house.1.2 phases=1 kv=0.24 kw=20 pf=0.99""",
    "four-wire": """
        new transformer.t buses=[b low.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250]
        new reactor.earth bus1=low.4 phases=1 r=2 x=0
        new line.cable bus1=low.1.2.3.4 bus2=street.1.2.3.4 phases=4 length=0.2 units=km
        ~ rmatrix=[0.3|0.05 0.3|0.05 0.05 0.3|0.05 0.05 0.05 0.3]
        ~ xmatrix=[0.8|0.7 0.8|0.7 0.7 0.8|0.7 0.7 0.7 0.8] cmatrix=[0|0 0|0 0 0|0 0 0 0]
        new load.one bus1=street.1.4 phases=1 kv=0.23 kw=25 pf=0.95
        new load.three bus1=street.1.2.3.4 kv=0.4 kw=30 pf=0.9
        new pvsystem.roof bus1=street.2.4 phases=1 kv=0.23 pmpp=10 kva=11""",
    "floating star": "new load.star bus1=c.1.2.3.4 kv=12.47 kw=300 kvar=90 model=2",
    "producers": """
        new pvsystem.wye bus1=b kv=12.47 pmpp=800 kva=900 irradiance=0.7 pf=-0.95
        new pvsystem.delta bus1=c conn=delta kv=12.47 pmpp=300 kva=300
        new generator.engine bus1=a kv=12.47 kw=400 kvar=120
        new storage.out bus1=b kv=12.47 kwrated=200 kwhrated=800 state=discharging kw=150
        new storage.in bus1=c.1 phases=1 kv=7.2 kwrated=50 kwhrated=200
        ~ %stored=30 state=charging""",
    "capacitors": """
        new capacitor.wye bus1=b kv=12.47 kvar=600
        new capacitor.delta bus1=c conn=delta kv=12.47 kvar=300
        new capacitor.off bus1=a kv=12.47 kvar=450 states=[0]""",
    "regulator": """
        new transformer.reg buses=[b br] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
        new regcontrol.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
        new load.br bus1=br kv=12.47 kw=700 kvar=250""",
    "ties": """
        new line.disabled bus1=b bus2=c linecode=overhead length=1 units=km enabled=no
        new line.opened bus1=source bus2=c linecode=overhead length=9 units=km
        open line.opened 2""",
    "autotransformer": """
        new autotrans.x buses=[b y] kvs=[12.47 4.16] conns=[series wye] kvas=[500 500]
        new load.y bus1=y kv=4.16 kw=100""",
    "shorted load": "new load.x bus1=b.1.1 phases=1 kv=7.2 kw=5",
    "current source": "new isource.odd bus1=c amps=10 angle=20",
}


def write(folder, extra="", before=""):
    master = folder / "small.dss"
    lines = f"clear\n{before}{HEAD}{EXTRAS.get(extra, extra)}{TAIL}".splitlines()
    master.write_text("\n".join(line.strip() for line in lines) + "\n")
    return master
