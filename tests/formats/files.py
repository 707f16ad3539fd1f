"""A small SMPS problem of our own: the newsvendor, whose optimum is -260."""

CORE = """NAME          NEWS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    ORDER     COST      2.0            BUDGET    1.0
    ORDER     STOCK     -1.0
    SOLD      COST      -5.0           STOCK     1.0
    SOLD      DEMAND    1.0
RHS
    RHS       BUDGET    500.0          DEMAND    100.0
BOUNDS
 UP BND       ORDER     400.0
ENDATA
"""
TIME = """TIME          NEWS
PERIODS
    ORDER     BUDGET    BUY
    SOLD      STOCK     SELL
ENDATA
"""
INDEP = """STOCH         NEWS
INDEP         DISCRETE
    RHS       DEMAND    60.0           SELL      0.2
    RHS       DEMAND    100.0          SELL      0.5
    RHS       DEMAND    140.0          SELL      0.3
ENDATA
"""
BLOCKS = """STOCH         NEWS
BLOCKS        DISCRETE
 BL DAY       SELL      0.2
    RHS       DEMAND    60.0
    SOLD      COST      -5.0
 BL DAY       SELL      0.5
    RHS       DEMAND    100.0
 BL DAY       SELL      0.3
    RHS       DEMAND    140.0
ENDATA
"""
SCENARIOS = """STOCH         NEWS
SCENARIOS     DISCRETE
 SC LOW       'ROOT'    0.2            BUY
    RHS       DEMAND    60.0
 SC MIDDLE    ROOT      0.5            SELL
 SC HIGH      LOW       0.3            SELL
    RHS       DEMAND    140.0
ENDATA
"""


def write(folder, core=CORE, time=TIME, stoch=INDEP, endings=(".cor", ".tim", ".sto")):
    for ending, text in zip(endings, (core, time, stoch), strict=True):
        (folder / f"news{ending}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / f"news{endings[0]}"
