"""The sizes, thresholds and columns of the ops that measure a scene."""

ROWS, COLUMNS = 32, 16  # the samples of a box whose colours are counted
PLACES = 1 + ROWS + COLUMNS  # a row of its table: the image, and the samples' pixel rows and pixel columns
MOST_SAMPLES = 16  # images of which a median is taken

HEIGHT, WIDTH = 120, 160  # of a survey's thumbnail
CHANGE = 16  # grey levels
STIRRING = 6  # the percentage of a box that changes when a person stands still
SPOTS = 6  # across and down a box, where its contrast is sampled
FLAT = 2  # grey levels; a box with less deviation than this shows nothing to judge by
NEW_VIEW = 35 * HEIGHT * WIDTH // 100  # pixels that change when the camera moves or the light is switched
COLOURLESS = 12  # grey levels between channels
COLOURS = 4 * 5 * 5  # bins: of green, and of red and blue less green

# The columns of a survey's tables: of a frame that it is given, of a box, and of what it finds for each.
RATE, UNSEEN = range(2)
IMAGE, LEFT, TOP, RIGHT, BOTTOM = range(5)
COLOURFUL, IS_NEW_VIEW, FINDINGS = range(COLOURS, COLOURS + 3)  # after the histogram
STIRS, TEXTURED = range(2)

# The columns of a crop: its image and its canvas; its left, top, width and height in the one; the same in the other.
CANVAS, SOURCE, TARGET, CROP = 1, 2, 6, 10
