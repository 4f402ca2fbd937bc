import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from jaxwage.reports.figures import new_panels, plain
from jaxwage.reports.tables import html_table, latex_table, text_table

TABLE = pd.DataFrame({"term": ["[$5, $6) & <b>"], "estimate": [1.23456e-7], "p_value": [np.nan]})


def test_labels_stay_text():
    assert "&amp; &lt;b&gt;" in html_table(TABLE)
    assert r"{[}\$5, \$6) \& \textless{}b\textgreater{} & 1.23e-07 &  \\" in latex_table(TABLE)
    assert "[$5, $6) & <b> 1.23e-07" in text_table(TABLE)


def test_a_users_axes_are_divided_into_panels():
    figure, (left, right) = plt.subplots(1, 2)
    panels = new_panels(right, 3)
    panels[0].set_title(plain(r"$\nonsense$"))
    figure.canvas.draw()
    assert figure.axes == [left, *panels]
