"""What a figure shows."""

from matplotlib.text import Text


def data_lines(axes):
    caps = {cap for bars in axes.containers for cap in bars.lines[1]}
    return [line for line in axes.lines if line not in caps]


def curves(axes):
    return {line.get_label(): line for line in data_lines(axes)}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))
